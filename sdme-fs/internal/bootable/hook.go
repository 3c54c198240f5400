package bootable

import (
	"context"
	"errors"
	"os"
	"path"

	"sdme/lib/cli"
	"sdme/lib/gateway"
	"sdme/lib/launch"
	"sdme/lib/spec"
	"sdme/lib/tree"
)

// Run runs shell commands in the tree at dir. They are the tree's code, so each runs in a container
// with a user namespace. No mount or process outlives them, and they start no services.
func Run(ctx context.Context, env *cli.Env, dir string, commands []string, network spec.Network) (err error) {
	root, err := tree.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	servers, _ := os.ReadFile("/etc/resolv.conf") // a host may have none
	if network.HasGateway() {
		servers = []byte(gateway.ResolvConf)
	}
	standIns := map[string][]byte{"/etc/resolv.conf": servers}
	if root.Exists("/usr/sbin/invoke-rc.d") {
		standIns["/usr/sbin/policy-rc.d"] = []byte("#!/bin/sh\nexit 101\n")
	}
	for path, content := range standIns {
		restore, failed := replaceForNow(root, path, content)
		if failed != nil {
			return failed
		}
		defer func() { err = errors.Join(err, restore()) }()
	}
	box, err := newSandbox(ctx, env, dir)
	if err != nil {
		return err
	}
	defer box.close()
	if network.HasGateway() {
		filtered, err := env.Containers.NewFilteredNetwork(ctx, network)
		if err != nil {
			return err
		}
		defer filtered.Close(ctx)
		defer launch.NoteRefusals(ctx, env, filtered.Connections)
		box.namespace = filtered.Namespace
	}
	for _, command := range commands {
		if err := box.run(ctx, command); err != nil {
			return err
		}
	}
	return nil
}

// replaceForNow temporarily replaces a file in the tree, and returns a function that restores the
// original.
func replaceForNow(root *tree.Root, name string, content []byte) (restore func() error, err error) {
	if err := root.MkdirAll(path.Dir(name)); err != nil {
		return nil, err
	}
	dir, err := root.Sub(path.Dir(name))
	if err != nil {
		return nil, err
	}
	base := path.Base(name)
	place := dir.Path() + "/" + base
	aside := place + ".sdme-aside"
	hadOne := os.Rename(place, aside) == nil
	restore = func() error {
		defer dir.Close()
		err := dir.RemoveAll(base)
		if hadOne && err == nil {
			err = os.Rename(aside, place)
		}
		return err
	}
	if err := dir.WriteFile(base, content, 0o755); err != nil {
		return nil, errors.Join(err, restore())
	}
	return restore, nil
}
