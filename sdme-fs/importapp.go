package main

import (
	"cmp"

	"sdme/lib/app"
	"sdme/lib/cli"
	"sdme/lib/fault"
)

// foundApp is an app in an unpacked tree, with the path of its files in that tree.
type foundApp struct {
	app.Imported
	within string
}

// asApp describes the tree as an app. It returns nil if the tree is imported as an operating system.
func (o *importOptions) asApp(env *cli.Env, root string) (*foundApp, error) {
	meta := &o.job.Meta
	found := &foundApp{Imported: app.Imported{Name: cmp.Or(o.job.AppName, o.name), Source: meta.Source,
		Config: meta.ImageConfig}}
	exported, err := app.ReadImported(root)
	if err != nil {
		return nil, err
	}
	if exported != nil {
		found, meta.ImageConfig = &foundApp{*exported, app.Root(exported.Name)}, exported.Config
	}
	config, err := app.ParseConfig(found.Config)
	switch {
	case err != nil:
		return nil, err
	case o.mode == "base" || o.mode != "app" && exported == nil && !config.IsApp():
		return nil, nil
	case len(config.Entrypoint)+len(config.Cmd) == 0:
		return nil, fault.Errorf("%s cannot be an app: it has no entrypoint or command", meta.Source).
			Hint("import an image that has one, or leave out --oci-mode")
	}
	if found.Base = cmp.Or(o.base, env.Config.DefaultBaseFS); found.Base == o.name {
		return nil, fault.Usagef("%q cannot be its own base", o.name)
	}
	_, err = app.ParseSignal(config.StopSignal)
	return found, err
}
