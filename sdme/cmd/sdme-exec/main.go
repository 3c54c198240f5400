// Command sdme-exec runs a command in a container.
package main

import (
	"context"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/launch"
)

type options struct{ launch.Entry }

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "exec", Summary: "Run a command in a running container",
		Args:  "@state",
		Usage: "NAME [OPTIONS] [--] COMMAND...", MinArgs: 1, MaxArgs: 1, Rest: cli.AfterArgs, RunsCommand: true,
		About: `
The exit code is the command's. It is 125 if sdme failed, 126 if the command
cannot be executed, and 127 if it is not found. Processes that the command
leaves behind are ended when it exits.`,
		Examples: `
sudo sdme exec web systemctl status nginx
sudo sdme exec web --user www-data -w /var/www -- ls -l
tar -c src | sudo sdme exec web tar -x -C /opt
sudo sdme exec web --oci -- nginx -t
sudo sdme exec web systemd-run sleep 600    # outlives the exec`,
		Flags: opts.RegisterForExec, Run: opts.run,
	})
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	if len(env.Rest) == 0 {
		return fault.Usagef("the command is missing").Hint("for a shell: sdme join %s", args[0])
	}
	c, err := env.Containers.Find(args[0])
	if err != nil {
		return err
	}
	return o.Run(ctx, env, c)
}
