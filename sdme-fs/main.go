// Command sdme-fs manages the root filesystems that containers are made from.
package main

import (
	"sdme/lib/cli"
)

func main() {
	cli.Main(cli.Verb{
		Name: "fs", Summary: "Import, build and export root filesystems",
		Verbs: []cli.Verb{importVerb(), buildVerb(), commitVerb(), packVerb(), exportVerb(), pushVerb(), lsVerb(),
			rmVerb(), cacheVerb(), gcVerb()},
	})
}
