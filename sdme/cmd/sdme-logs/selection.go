package main

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"sdme/lib/cli"
)

// selection holds the flags that both the journal and an app's own log understand.
type selection struct {
	follow, timestamps  bool
	lines, since, until string
	flags               *cli.Flags
}

func (s *selection) register(f *cli.Flags) {
	s.flags = f
	f.Bool(&s.follow, "f, follow", "keep printing what is added")
	f.Optional(&s.lines, "n, lines, tail", "show only the last `N` lines", func(following []string) bool {
		return following[0] == "all" || following[0] != "" && strings.Trim(following[0], "+0123456789") == ""
	})
	f.String(&s.since, "since", "show only what was written after `TIME`, such as 10m or 2026-01-31 12:00")
	f.String(&s.until, "until", "show only what was written before `TIME`")
	f.Bool(&s.timestamps, "timestamps", "start each line with its time")
}

// journalArgs spells the flags for journalctl.
func (s *selection) journalArgs() (args []string) {
	if s.follow {
		args = append(args, "--follow")
	}
	if s.flags.Given("lines") {
		args = append(args, "--lines="+cmp.Or(s.lines, "10"))
	}
	for flag, value := range map[string]string{"--since=": s.since, "--until=": s.until} {
		if age, err := time.ParseDuration(value); err == nil && value[0] >= '0' {
			value = fmt.Sprintf("-%ds", int(age.Seconds()))
		}
		if value != "" {
			args = append(args, flag+value)
		}
	}
	if s.timestamps {
		args = append(args, "--output=short-iso-precise")
	}
	return args
}

// bounds is a selection from an app's own log. lines is negative for all of them.
type bounds struct {
	lines        int
	since, until time.Time
}

func (s *selection) bounds() (b bounds, err error) {
	if b.lines = -1; s.flags.Given("lines") && s.lines != "all" {
		n, err := strconv.ParseUint(cmp.Or(s.lines, "10"), 10, 31)
		if err != nil {
			return b, fmt.Errorf("%q is not a number of lines", s.lines)
		}
		b.lines = int(n)
	}
	if b.since, err = parseTime(s.since); err == nil {
		b.until, err = parseTime(s.until)
	}
	return b, err
}

func parseTime(s string) (time.Time, error) {
	if s == "" {
		return time.Time{}, nil
	} else if age, err := time.ParseDuration(s); err == nil {
		return time.Now().Add(-age.Abs()), nil
	} else if seconds, err := strconv.ParseInt(strings.TrimPrefix(s, "@"), 10, 64); err == nil {
		return time.Unix(seconds, 0), nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, strings.Replace(s, " ", "T", 1), time.Local); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%q is not a time such as 10m or 2026-01-31 12:00", s)
}
