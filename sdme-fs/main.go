// Command sdme-fs manages the root filesystems that containers are made from.
package main

import (
	"sdme/lib/cli"
	"sdme/lib/rootfs"
)

func main() {
	cli.Main(cli.Verb{
		Name: "fs", Summary: "Import, build and export root filesystems",
		Verbs: []cli.Verb{importVerb(), buildVerb(), commitVerb(), packVerb(), exportVerb(), pushVerb(), lsVerb(), rmVerb(), cacheVerb(), gcVerb()},
	})
}

func catalogue(env *cli.Env) rootfs.Store { return rootfs.Store{Containers: env.Containers} }
