package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/image"
	"sdme/lib/launch"
	"sdme/lib/spec"
	"sdme/lib/text"
	"sdme/sdme-fs/internal/build"
	"sdme/sdme-fs/internal/buildfile"
)

type buildOptions struct {
	build.Build
	parse         buildfile.Options
	file          string
	secrets       []string
	force, dryRun bool
}

func buildVerb() cli.Verb {
	opts := buildOptions{parse: buildfile.Options{Args: map[string]string{}}}
	return cli.Verb{
		Name: "build", Summary: "Build a root filesystem or an app from a Dockerfile",
		Args:  "- @files",
		Usage: "NAME DIR [OPTIONS]\nNAME FILE [OPTIONS]", MinArgs: 2, MaxArgs: 2, Rootless: true, AllowsBadConfig: true,
		About: `
With DIR, it builds as docker build does: the image stays as it is, and nothing
outside DIR can be read. With FILE, systemd is installed into the image if sdme
knows how, and COPY also takes host paths, fs:NAME:/path and CONTAINER:/path.

FROM takes an image, a root filesystem or scratch. On a base that boots, the
steps run in a booted container. On any other, the result is an app for
sdme run. Each step is cached.`,
		Examples: `
sudo sdme fs build web .
sudo sdme fs build -f web . --target prod --secret id=npmrc,src=.npmrc
sudo sdme fs build machine ./Dockerfile --build-arg VERSION=2
sdme fs build web . --dry-run`,
		Flags: opts.register, Run: opts.run,
	}
}

func (o *buildOptions) register(f *cli.Flags) {
	f.Bool(&o.force, "f, force", "replace a root filesystem of that name")
	f.String(&o.file, "file", "read the Dockerfile from `FILE`, or with - from stdin (default: the one in DIR)")
	f.String(&o.parse.Target, "target", "build the stage `STAGE` (default: the last)")
	f.String(&o.Platform, "platform", "build for `OS/ARCH` (default: this machine's)")
	f.Strings(&o.secrets, "secret",
		"give RUN --mount=type=secret its content, as `id=ID,src=FILE` or id=ID,env=VARIABLE")
	f.Func("build-arg", "give an ARG its value, as `K=V`", func(arg string) error {
		key, value, assigned := strings.Cut(arg, "=")
		if inherited, ok := os.LookupEnv(key); !assigned && ok {
			arg, value = key+"="+inherited, inherited
		}
		o.parse.Args[key] = value
		return spec.CheckAppEnv(arg)
	})
	f.Bool(&o.NoCache, "no-cache", "run every step, and ask the registry for the current images")
	f.Bool(&o.dryRun, "dry-run", "print the stages and steps, and do nothing; this does not need root")
	launch.RegisterBoot(f, &o.Boot)
	launch.RegisterAllow(f, &o.Network.Allow)
}

func (o *buildOptions) run(ctx context.Context, env *cli.Env, args []string) (err error) {
	if !o.dryRun {
		if err := cli.NeedRoot(); err != nil {
			return err
		} else if env.ConfigError != nil {
			return env.ConfigError
		}
	}
	if err := o.read(args[1]); err != nil {
		return err
	}
	for _, name := range o.File.Unused {
		env.Warnf("no ARG takes --build-arg %s", name)
	}
	if o.dryRun {
		return build.Describe(os.Stdout, o.File)
	}
	o.Env, o.Name, o.Network.Proxies, o.Proxies = env, args[0], launch.AllowedProxies(&o.Network),
		launch.ProxyVariables()
	for key, value := range o.parse.Args {
		if buildfile.IsProxy(key) {
			o.Proxies = append(o.Proxies, key+"="+value)
		}
	}
	if o.Secrets, err = readSecrets(o.secrets); err != nil {
		return err
	}
	if o.Draft, err = env.Catalog.Begin(ctx, o.Name, "build", o.force); err != nil {
		return err
	}
	defer o.Draft.Close()
	if err := o.Run(ctx); err != nil {
		return err
	}
	_, err = fmt.Println(o.Name)
	return err
}

// read parses the Dockerfile, and finds the context.
func (o *buildOptions) read(path string) (err error) {
	info, err := os.Stat(path)
	if err != nil {
		return fault.Errorf("%w", err).Hint("name a build file, or a directory with a Dockerfile")
	}
	file := path
	if o.Context, o.LikeDocker = filepath.Dir(path), info.IsDir(); o.LikeDocker {
		o.Context, file = path, cmp.Or(o.file, findDockerfile(path))
	} else if o.file != "" {
		return fault.Usagef("--file goes with a directory, and %s is a file", text.Printable(path))
	}
	var content string
	if file == "-" {
		file = "stdin"
		content, err = text.Read(os.Stdin, file)
	} else {
		o.IgnoreFile = file + ".dockerignore"
		content, err = text.ReadFile(file)
	}
	if err != nil {
		return fault.Errorf("%w", err).Hint("name a build file, or a directory with a Dockerfile")
	}
	if o.Context, err = filepath.Abs(o.Context); err == nil {
		o.Context, err = filepath.EvalSymlinks(o.Context)
	}
	if err != nil {
		return err
	}
	if o.parse.Platform, err = image.Platform(o.Platform); err != nil {
		return err
	}
	o.Platform = o.parse.Platform.String()
	o.parse.Native, _ = image.Platform("") // the default platform always parses
	o.File, err = buildfile.Parse(file, content, o.parse)
	return err
}

func findDockerfile(dir string) string {
	for _, name := range []string{"Dockerfile", "Containerfile", "dockerfile"} {
		if datadir.Exists(filepath.Join(dir, name)) {
			return filepath.Join(dir, name)
		}
	}
	return filepath.Join(dir, "Dockerfile")
}

// readSecrets reads the values of --secret. With only an ID, that names a variable, or else a file.
func readSecrets(flags []string) (map[string][]byte, error) {
	secrets := map[string][]byte{}
	for _, flag := range flags {
		options := map[string]string{}
		for _, option := range text.List(flag) {
			key, value, _ := strings.Cut(option, "=")
			if !slices.Contains([]string{"id", "src", "source", "env", "type"}, key) {
				return nil, fault.Usagef("--secret takes id=ID,src=FILE or id=ID,env=VARIABLE")
			}
			options[key] = value
		}
		id, file, variable := options["id"], cmp.Or(options["src"], options["source"]), options["env"]
		if _, isSet := os.LookupEnv(id); options["type"] == "env" || file == "" && isSet {
			variable = cmp.Or(variable, file, id)
		}
		value, isSet := os.LookupEnv(variable)
		var err error
		switch {
		case id == "":
			return nil, fault.Usagef("a --secret has no id")
		case variable != "" && !isSet:
			return nil, fault.Errorf("the variable %s of the secret %s is not set", variable, id).
				Hint("let it through sudo: sudo --preserve-env=%s", variable)
		case variable != "":
			secrets[id] = []byte(value)
		default:
			if secrets[id], err = os.ReadFile(cmp.Or(file, id)); err != nil {
				return nil, fmt.Errorf("the secret %s: %w", id, err)
			}
		}
	}
	return secrets, nil
}
