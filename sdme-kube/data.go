package main

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/launch"
	"sdme/lib/text"
	"sdme/sdme-kube/internal/manifest"
	"sdme/sdme-kube/internal/store"
)

// dataOptions holds the options of the secret and configmap commands, which differ only in name.
type dataOptions struct {
	kind                      string
	literals, files, envFiles []string
	listing                   cli.Listing
}

func dataVerb(kind, plural string) cli.Verb {
	o, run := &dataOptions{kind: kind}, "sudo sdme kube "+kind
	return cli.Verb{Name: kind, Summary: "Manage " + plural + " for pods", Verbs: []cli.Verb{{
		Name: "create", Summary: "Create one from literal values or files", Usage: "NAME [OPTIONS]", MinArgs: 1,
		MaxArgs:  1,
		Examples: run + " create db --from-literal user=app --from-file key.pem",
		Flags: func(f *cli.Flags) {
			f.Strings(&o.literals, "from-literal", "add the key and value `K=V`")
			f.Strings(&o.files, "from-file", "add a file, or each file of a directory, as `[K=]PATH`")
			f.Strings(&o.envFiles, "from-env-file", "add each K=V line of `FILE`")
		},
		Run: o.create,
	}, {
		Name: "ls", Aliases: []string{"list"}, Summary: "List them, with their keys",
		Usage:    "[--json | --json-pretty | -q]",
		Examples: run + " ls", Flags: o.listing.Register, Run: o.list,
	}, {
		Name: "rm", Summary: "Remove them; existing pods keep their copies", Usage: "NAME...", MinArgs: 1,
		MaxArgs: cli.Many,
		Args:    "@" + kind + "s", Examples: run + " rm db",
		Run: func(ctx context.Context, env *cli.Env, names []string) error {
			return cli.Each(ctx, env, names, func(name string) error {
				return store.Data{Env: env, Kind: kind}.Remove(ctx, name)
			})
		},
	}}}
}

// pairs lists each key with its value, as KEY=VALUE.
func (o *dataOptions) pairs() ([]string, error) {
	pairs := slices.Clone(o.literals)
	for _, file := range o.envFiles {
		more, err := launch.ReadEnvFile(file)
		if err != nil {
			return nil, err
		}
		pairs = append(pairs, more...)
	}
	for _, file := range o.files {
		paths := map[string]string{filepath.Base(file): file}
		if entries, err := os.ReadDir(file); err == nil {
			clear(paths)
			for _, entry := range entries {
				if entry.Type().IsRegular() {
					paths[entry.Name()] = filepath.Join(file, entry.Name())
				}
			}
		} else if key, path, named := strings.Cut(file, "="); named && manifest.CheckKey(key) == nil {
			paths = map[string]string{key: path}
		}
		for key, path := range paths {
			f, err := os.Open(path)
			if err != nil {
				return nil, err
			}
			content, err := text.ReadBytes(f, path)
			f.Close()
			if err != nil {
				return nil, err
			}
			if err = manifest.CheckKey(key); err != nil {
				return nil, err
			}
			pairs = append(pairs, key+"="+string(content))
		}
	}
	return pairs, nil
}

func (o *dataOptions) create(ctx context.Context, env *cli.Env, args []string) error {
	pairs, err := o.pairs()
	if err != nil {
		return err
	} else if len(pairs) == 0 {
		return fault.Usagef("give a value with --from-literal, --from-file or --from-env-file")
	}
	values := map[string][]byte{}
	for _, pair := range pairs {
		key, value, ok := strings.Cut(pair, "=")
		if !ok {
			return fault.Usagef("--from-literal takes KEY=VALUE")
		} else if err := manifest.CheckKey(key); err != nil {
			return fault.Usagef("%w", err)
		} else if _, twice := values[key]; twice {
			return fault.Usagef("the key %s is given twice", key)
		}
		values[key] = []byte(value)
	}
	if _, err = (store.Data{Env: env, Kind: o.kind}).Put(ctx, args[0], values, false); err == nil {
		_, err = fmt.Println(args[0])
	}
	return err
}

func (o *dataOptions) list(_ context.Context, env *cli.Env, _ []string) error {
	type row struct {
		Name    string    `json:"name"`
		Keys    []string  `json:"keys"`
		Created time.Time `json:"created"`
	}
	data := store.Data{Env: env, Kind: o.kind}
	names, err := data.Names()
	if err != nil {
		return err
	}
	var rows []row
	for _, name := range names {
		values, created, err := data.Get(name)
		if err != nil {
			env.Warnf("%v", err)
		}
		rows = append(rows, row{name, cli.NonNil(slices.Sorted(maps.Keys(values))), created})
	}
	type column = cli.Column[row]
	return cli.List(env, o.listing, rows,
		column{Header: "NAME", Cell: func(r row) string { return r.Name }},
		column{Header: "KEYS", Cell: func(r row) string { return strings.Join(r.Keys, ",") }},
		column{Header: "CREATED", Cell: func(r row) string { return r.Created.Format(time.DateTime) }})
}
