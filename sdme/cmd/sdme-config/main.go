// Command sdme-config shows and changes the settings.
package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/config"
	"sdme/lib/fault"
)

//go:embed sdme-default
var profile string

//go:embed completion.bash
var bash string

//go:embed completion.zsh
var zsh string

//go:embed completion.fish
var fish string

func main() {
	cli.Main(cli.Verb{Name: "config", Summary: "Show and change the settings", Verbs: []cli.Verb{{
		Name: "get", Summary: "Print every setting, or the value of one",
		Args:  "@settings",
		Usage: "[KEY]", MaxArgs: 1, Rootless: true, AllowsBadConfig: true,
		About:    "docker_token is never printed.",
		Examples: "sudo sdme config get\nsudo sdme config get datadir",
		Run:      get,
	}, {
		Name: "set", Summary: "Change a setting",
		Args:  "@settings -",
		Usage: "KEY VALUE", MinArgs: 2, MaxArgs: 2, Rootless: true, AllowsBadConfig: true,
		About:    "A VALUE of - is read from stdin, which keeps a token out of the shell's history.",
		Examples: "sudo sdme config set boot_timeout 120\nsudo sdme config set docker_token - < token.txt",
		Run:      set,
	}, {
		Name: "unset", Summary: "Reset a setting to its default",
		Args:  "@settings",
		Usage: "KEY", MinArgs: 1, MaxArgs: 1, Rootless: true, AllowsBadConfig: true,
		Examples: "sudo sdme config unset boot_timeout",
		Run: func(_ context.Context, env *cli.Env, args []string) error {
			return explain(config.Unset(env.Config.Path, args[0]))
		},
	}, {
		Name: "apparmor-profile", Summary: "Print sdme's AppArmor profile, which --strict uses", Rootless: true,
		AllowsBadConfig: true,
		Examples: `
sdme config apparmor-profile | sudo tee /etc/apparmor.d/sdme-default
sudo apparmor_parser -r /etc/apparmor.d/sdme-default`,
		Run: func(context.Context, *cli.Env, []string) error {
			_, err := fmt.Print(profile)
			return err
		},
	}, {
		Name: "completions", Summary: "Print the completion script of a shell", Rootless: true, AllowsBadConfig: true,
		Usage: "bash|zsh|fish", Args: "bash|zsh|fish", MinArgs: 1, MaxArgs: 1,
		Examples: "source <(sdme config completions bash)",
		Run: func(_ context.Context, _ *cli.Env, args []string) error {
			script, ok := map[string]string{"bash": bash, "zsh": zsh, "fish": fish}[args[0]]
			if !ok {
				return fault.Usagef("%q is not one of bash, zsh and fish", args[0])
			}
			_, err := fmt.Print(script)
			return err
		},
	}}})
}

func get(_ context.Context, env *cli.Env, args []string) error {
	if env.ConfigError != nil {
		return env.ConfigError
	}
	if len(args) == 1 {
		value, err := env.Config.Get(args[0])
		if err == nil {
			_, err = fmt.Println(value)
		}
		return err
	}
	var out strings.Builder
	for _, name := range config.Names() {
		if value, _ := env.Config.Get(name); value != "" || !strings.HasPrefix(name, "distros.") {
			fmt.Fprintln(&out, strings.TrimSpace(name+" = "+value))
		}
	}
	_, err := fmt.Print(out.String())
	return err
}

func set(_ context.Context, env *cli.Env, args []string) error {
	key, value := args[0], args[1]
	if value == "-" {
		typed, err := io.ReadAll(io.LimitReader(os.Stdin, 1<<20))
		if err != nil {
			return err
		}
		value = strings.TrimSpace(string(typed))
	}
	if err := config.Set(env.Config.Path, key, value); err != nil {
		return explain(err)
	}
	if trimmed := strings.TrimSpace(value); strings.HasPrefix(key, "distros.") && (trimmed == "" || trimmed == "[]") {
		env.Notef("this hook now runs no command; to get the default back: sdme config unset %s", key)
	}
	if names, _ := env.Containers.Names(); key == "datadir" && len(names) > 0 && value != env.Config.Datadir {
		env.Warnf("the containers in %s stay there, and are not listed while datadir points elsewhere",
			env.Config.Datadir)
	}
	return nil
}

func explain(err error) error {
	if errors.Is(err, os.ErrPermission) {
		if err := cli.NeedRoot(); err != nil {
			return err
		}
		return err
	}
	return err
}
