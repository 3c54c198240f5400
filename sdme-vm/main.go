// Command sdme-vm runs a root filesystem or an app under its own kernel, with QEMU.
package main

import (
	"sdme/lib/cli"
	"sdme/sdme-vm/internal/guest"
)

func main() {
	guest.RunStage()
	cli.Main(cli.Verb{
		Name: "vm", Summary: "Run a command in a virtual machine", Verbs: []cli.Verb{runVerb(), lsVerb(), rmVerb()},
	})
}
