// Command sdme-run runs an image as Docker would.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/imagestore"
	"sdme/lib/launch"
	"sdme/lib/session"
	"sdme/lib/terminal"
)

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "run", Summary: "Run an image or a root filesystem, as docker run does",
		Args:  "@fs",
		Usage: "[OPTIONS] IMAGE|FS [COMMAND...]", MinArgs: 1, MaxArgs: 1, Rest: cli.AfterLastArg, RunsCommand: true,
		About: `
Pulls the image if it is missing, and runs its command, or COMMAND, as PID 1 in
the image's own root. The container stops when that ends. A root filesystem is
used in place of an image of the same name.

The app reaches the internet and the LAN through a gateway, but not the host's
own services. The exit code is the app's. It is 125 if sdme failed, 126 if the
command cannot be executed, and 127 if it is not found.`,
		Examples: `
sudo sdme run --rm -it alpine sh
sudo sdme run -d --name web -p 8080:80 nginx
sudo sdme run --rm -v "$PWD":/src -w /src golang go build
sudo sdme run -d --restart always -v data:/data redis`,
		Flags: opts.register, Run: opts.run,
	})
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	o.command = env.Rest
	if err := o.check(); err != nil {
		return err
	}
	images := &imagestore.Store{Config: env.Config, Notes: env, Pulling: env.Notef, Platform: o.platform}
	c, err := o.create(ctx, env, images, args[0])
	if images.Close(); err != nil {
		return err
	}
	if o.detach {
		if err := session.StartDetached(ctx, c); err != nil {
			return errors.Join(err, end(ctx, c, false))
		}
		_, err := fmt.Println(c.Name)
		return err
	}
	cmd := session.Command{TTY: o.main.TTY, Streams: terminal.Standard()}
	if !o.main.Interactive {
		cmd.Streams.In = nil
	}
	code, err := session.StartAttached(ctx, c, cmd)
	if hangUp := fault.Signal(0); errors.As(err, &hangUp) && ctx.Err() == nil {
		return errors.Join(fault.Exit(128+int(hangUp)), end(ctx, c, true))
	}
	if c.Ephemeral && (len(o.spec.Allow) > 0 || terminal.Is(os.Stderr) && code != 0) {
		launch.NoteRefusals(ctx, env, c.Connections)
	}
	if failed := end(ctx, c, err == nil && c.AppRestart.Restarts(code, 0)); err != nil || failed != nil {
		return errors.Join(err, failed)
	}
	return fault.Status(code)
}

// end removes a temporary container. Any other has stopped when end returns, unless it goes on.
func end(ctx context.Context, c *container.Container, goesOn bool) error {
	ctx = context.WithoutCancel(ctx)
	if c.Ephemeral {
		if err := c.Remove(ctx); !errors.Is(err, container.ErrNotFound) {
			return err
		}
		return nil
	} else if goesOn {
		return nil
	}
	// A restart may have ended the app, and its new run must not be stopped.
	waiting, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	if err := c.AwaitStop(waiting); waiting.Err() == nil {
		return err
	}
	return nil
}
