package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"sdme/lib/fault"
	"sdme/lib/review"
	"sdme/lib/session"
	"sdme/lib/terminal"
	"sdme/lib/text"
	"sdme/lib/toolset"
	"sdme/sdme-try/internal/host"
	"sdme/sdme-try/internal/plan"
)

// errShell ends a review because the user wants a shell in the clone.
var errShell = errors.New("a shell is wanted")

// decide reviews the changes, again after each shell, and acts on the answer.
func (t *trial) decide(ctx context.Context, code int) error {
	for {
		err := t.review(ctx, code)
		if errors.Is(err, errShell) {
			shell := t.command
			shell.Argv, shell.TTY, shell.Env = nil, true, append([]string{noHistory}, shell.Env...)
			shell.Streams = terminal.Streams{In: t.terminal, Out: t.terminal, Err: t.terminal}
			if _, err = session.Run(ctx, t.env.Containers, t.clone, shell); err != nil && ctx.Err() == nil {
				t.env.Report(err)
			}
			if ctx.Err() == nil {
				continue
			}
		}
		// What the command did is kept, unless the user has discarded it.
		t.keep = t.keep || err != nil && ctx.Err() == nil && !t.no
		return err
	}
}

// review keeps the clone frozen from the comparison until the end of the apply.
func (t *trial) review(ctx context.Context, code int) error {
	thaw, err := t.clone.Freeze(ctx)
	if err != nil {
		return err
	}
	defer thaw()
	side, err := review.Open(ctx, t.env.Containers, t.clone, true)
	if err != nil {
		return err
	}
	defer side.Close()
	p, err := plan.Make(ctx, side, plan.Selection{Paths: review.Paths{"/"}})
	if err != nil {
		return err
	}
	p.Summary.AddNetwork(ctx, t.clone)
	p.Summary.Print(os.Stderr, terminal.Width(os.Stderr))
	switch err := t.writeReport(&p.Summary); {
	case err != nil || p.Summary.Empty() || t.no || t.keep:
		return err
	case t.yes && code != 0:
		t.env.Notef("the command failed with %d, so nothing is applied", code)
		return nil
	case t.yes:
		return t.apply(ctx, p)
	case code != 0:
		t.env.Notef("the command failed with %d", code)
	}
	return t.ask(ctx, p)
}

func (t *trial) writeReport(summary *review.Summary) error {
	if t.reportFile == nil {
		return nil
	}
	// A pipe can do neither of these, and gets each review in turn.
	_ = t.reportFile.Truncate(0)
	_, _ = t.reportFile.Seek(0, 0)
	return json.NewEncoder(t.reportFile).Encode(summary)
}

func (t *trial) apply(ctx context.Context, p *plan.Plan) error {
	if err := host.CheckPlan(p, t.clone.Name, false); err != nil {
		hint, _ := fault.Explain(err)
		hint = strings.Replace(hint, "with -f", "with: sdme apply -f "+t.clone.Name, 1)
		return fault.Errorf("%w", err).Hint("%s", hint)
	} else if len(p.Changes) == 0 {
		t.env.Notef("nothing to apply")
		return nil
	}
	_, err := host.Apply(ctx, t.env, t.clone, p, text.Shell(append([]string{"try"}, t.command.Argv...)...))
	return err
}

func (t *trial) ask(ctx context.Context, p *plan.Plan) error {
	for {
		fmt.Fprint(os.Stderr, "[a]pply  [d]iff  [s]hell  [k]eep  [q] discard: ")
		answer, err := t.readLine(ctx)
		if err != nil {
			fmt.Fprintln(os.Stderr)
			return context.Cause(ctx) // the end of the input discards too
		}
		switch strings.ToLower(strings.TrimSpace(answer)) {
		case "a", "apply":
			if err = t.apply(ctx, p); err == nil || ctx.Err() != nil {
				return err
			}
		case "d", "diff":
			err = t.showPatch(ctx)
		case "s", "shell":
			return errShell
		case "k", "keep":
			t.keep = true
			return nil
		case "q", "discard":
			t.env.Notef("discarded")
			return nil
		}
		if err != nil {
			t.env.Report(err)
		}
	}
}

func (t *trial) readLine(ctx context.Context) (line string, err error) {
	done := make(chan error, 1)
	var read string
	go func() {
		var err error
		read, err = bufio.NewReader(t.terminal).ReadString('\n')
		done <- err
	}()
	select {
	case <-ctx.Done():
		return "", context.Cause(ctx)
	case err := <-done:
		return read, err
	}
}

// showPatch pipes sdme diff into the user's pager.
func (t *trial) showPatch(ctx context.Context) error {
	tool, found := toolset.Find("diff")
	if !found {
		return fault.Errorf("sdme-diff is not installed").Hint("%s", toolset.HowToInstall("diff"))
	}
	pager, color := "cat", "always"
	if _, err := exec.LookPath("less"); err == nil {
		pager = "less -RFX"
	}
	if os.Getenv("NO_COLOR") != "" {
		color = "never"
	}
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", `"$@" 2>&1 | `+cmp.Or(os.Getenv("PAGER"), pager), "sh",
		tool, t.clone.Name, "--patch", "--color", color)
	cmd.Env = append(os.Environ(), "SDME_CONFIG="+t.env.Config.Path, "LESS="+cmp.Or(os.Getenv("LESS"), "RFX"))
	cmd.Stdout, cmd.Stderr = t.terminal, os.Stderr
	return cmd.Run()
}
