// Command sdme-stats shows what containers use.
package main

import (
	"context"
	"fmt"
	"os"
	"time"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/pid1"
	"sdme/lib/size"
	"sdme/lib/terminal"
)

// interval is the time over which CPU use is averaged.
const interval = time.Second

type options struct {
	cli.Listing
	once bool
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "stats", Summary: "Show the CPU, memory, tasks, disk and network that containers use",
		Args:  "@state",
		Usage: "[NAME...] [--no-stream] [--json]", MaxArgs: cli.Many,
		About: `
Without names, it shows every running container. On a terminal the table is
updated each second, until Ctrl-C.

CPU is the average over one second, where 100% is one CPU. DISK is the bytes
read and written, and NETWORK those received and sent. A container on the host's
network has no figure for that.`,
		Examples: "sudo sdme stats\nsudo sdme stats web --no-stream --json",
		Flags: func(f *cli.Flags) {
			opts.Register(f)
			f.Bool(&opts.once, "no-stream", "print the table once, also on a terminal")
		},
		Run: opts.run,
	})
}

func (o *options) run(ctx context.Context, env *cli.Env, names []string) error {
	var named []*container.Container
	failed := env.EachContainer(ctx, names, func(c *container.Container) error {
		err := pid1.With(ctx, env.Host, c.Name, func(*pid1.Leader) error { return nil })
		if err == nil {
			named = append(named, c)
		}
		return err
	})
	if len(names) > 0 && len(named) == 0 {
		return failed
	}
	live := terminal.Is(os.Stdout) && !o.once && !o.IsJSON() && !o.Quiet
	before := measureAll(ctx, env, named)
	for {
		if !o.Quiet && (live || len(before) > 0) {
			select {
			case <-ctx.Done():
				return failed // Ctrl-C is the usual way to end
			case <-time.After(interval):
			}
		}
		now := measureAll(ctx, env, named)
		for i := range now {
			now[i].compareWith(before)
		}
		if before = now; live {
			o.Width = terminal.Width(os.Stdout)
			fmt.Print("\x1b[H\x1b[J")
		}
		if err := o.print(env, now); err != nil {
			return err
		} else if !live {
			return failed
		}
	}
}

// measureAll measures the containers that run. Without any, it looks at all of them.
func measureAll(ctx context.Context, env *cli.Env, containers []*container.Container) (samples []sample) {
	if containers == nil {
		containers, _ = env.Containers.List() // what cannot be listed is not shown
	}
	for _, c := range containers {
		if s, err := measure(ctx, c); err == nil {
			samples = append(samples, s)
		}
	}
	return samples
}

func (o *options) print(env *cli.Env, samples []sample) error {
	human := func(n int64) string { return size.Bytes(n).Human() }
	type column = cli.Column[sample]
	return cli.List(env, o.Listing, samples,
		column{Header: "NAME", Cell: func(s sample) string { return s.Name }},
		column{Header: "CPU", Cell: func(s sample) string { return fmt.Sprintf("%.1f%%", s.CPUPercent) }},
		column{Header: "MEMORY", Cell: func(s sample) string {
			if s.MemoryLimit == nil {
				return human(s.Memory)
			}
			return human(s.Memory) + "/" + human(*s.MemoryLimit)
		}},
		column{Header: "TASKS", Cell: func(s sample) string { return fmt.Sprint(s.Tasks) }},
		column{Header: "DISK", Cell: func(s sample) string { return human(s.DiskRead) + "/" + human(s.DiskWritten) }},
		column{Header: "NETWORK", Cell: func(s sample) string {
			if s.Received == nil {
				return ""
			}
			return human(*s.Received) + "/" + human(*s.Sent)
		}},
	)
}
