package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"time"

	"sdme/lib/app"
	"sdme/lib/applog"
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/text"
)

// errNeedsJournal means that only the journal can give what was asked for.
var errNeedsJournal = errors.New("there is no journal")

// source is the log of one app.
type source struct {
	*applog.Reader
	// prefix starts each of its lines. midLine says which of its streams are within one.
	prefix  string
	midLine map[applog.Kind]bool
}

type entry struct {
	applog.Record
	from *source
}

// printOutput prints what apps have written, from their own logs.
func (o *options) printOutput(ctx context.Context, env *cli.Env, c *container.Container, apps []string) error {
	within, err := o.selection.bounds()
	if err == nil && len(env.Rest) > 0 {
		err = fmt.Errorf("%s is for journalctl", text.Printable(env.Rest[0]))
	}
	if err != nil {
		return fault.Usagef("%w, and %w in %q", err, errNeedsJournal, c.Name)
	}
	root, dir, err := c.OpenAppLogs()
	if err != nil {
		return err
	}
	defer root.Close()
	workload, _ := c.LoadWorkload() // without it, the logs are still there
	// Release 0.1.0 kept no logs, and --oci-stdio journal keeps none.
	if !c.Run && (!root.Exists(dir) || slices.ContainsFunc(workload.Apps, func(a app.App) bool { return a.Journal })) {
		return errNeedsJournal
	}
	var sources []*source
	for _, name := range apps {
		s := &source{Reader: applog.NewReader(root, dir+"/"+path.Base(applog.Path(name))),
			midLine: map[applog.Kind]bool{}}
		defer s.Close()
		if sources = append(sources, s); len(apps) > 1 {
			s.prefix = name + ": "
		}
	}
	out := bufio.NewWriterSize(os.Stdout, 64<<10)
	for ; ; within.lines = -1 {
		// The status comes first, so that what was written before a stop is still read.
		status, _ := c.Status(ctx)
		for _, e := range read(sources, within) {
			o.print(out, e, c.Run)
		}
		if err := out.Flush(); err != nil || !o.selection.follow || c.Run && !status.Up() || c.CheckCurrent() != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// read returns the new records of all sources, in the order of their times.
func read(sources []*source, within bounds) (entries []entry) {
	for _, s := range sources {
		records := slices.DeleteFunc(s.Read(), func(r applog.Record) bool {
			return r.Time.Before(within.since) || !within.until.IsZero() && r.Time.After(within.until)
		})
		if within.lines >= 0 {
			records = applog.LastLines(records, within.lines)
		}
		for _, record := range records {
			entries = append(entries, entry{record, s})
		}
	}
	if len(sources) > 1 {
		slices.SortStableFunc(entries, func(a, b entry) int { return a.Time.Compare(b.Time) })
	}
	return entries
}

// print writes one record. With apart, what the app wrote to stderr goes to ours.
func (o *options) print(stdout *bufio.Writer, e entry, apart bool) {
	prefix, out := e.from.prefix, io.Writer(stdout)
	if e.Kind == applog.Notice {
		prefix = "sdme: " + prefix
	}
	if e.Kind == applog.Notice || e.Kind == applog.Stderr && apart {
		_, out = stdout.Flush(), os.Stderr // the last Flush reports a failure
	}
	if o.selection.timestamps {
		prefix = e.Time.UTC().Format("2006-01-02T15:04:05.000000000Z ") + prefix
	}
	for line := range bytes.Lines(e.Data) {
		if !e.from.midLine[e.Kind] {
			fmt.Fprint(out, prefix)
		}
		_, _ = out.Write(line)
		e.from.midLine[e.Kind] = line[len(line)-1] != '\n'
	}
}
