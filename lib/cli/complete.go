package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/config"
	"sdme/lib/toolset"
)

// complete prints the possible completions of the last word, one on each line, with a description
// after a tab.
func (e *Env) complete(verb Verb, words []string) {
	if len(words) == 0 {
		return
	}
	c := completion{env: e, all: words}
	before, word := words[:len(words)-1], words[len(words)-1]
	flags := e.flagsOf(&verb)
	var args int
	var pending *definition
	for _, w := range before {
		d := flags.find(strings.TrimLeft(w, "-"))
		switch {
		case pending != nil:
			if pending.long() == "config" {
				e.configPath = w
			}
			pending = nil
		case w == "--" && verb.Rest != NoRest,
			verb.Rest == AfterLastArg && args >= verb.MaxArgs,
			verb.Rest == AfterArgs && args >= verb.MaxArgs && !strings.HasPrefix(w, "-"):
			return // the word belongs to the command that the verb runs
		case strings.HasPrefix(w, "-"):
			if d != nil && d.value != "" && (d.optional == nil || d.value == "FILE") {
				pending = d
			}
		case len(verb.Verbs) > 0:
			verb, _ = verb.choose([]string{w}) // after an unknown name, the group's flags are offered
			flags = e.flagsOf(&verb)
		default:
			args++
		}
	}
	name, value, assigned := strings.Cut(strings.TrimLeft(word, "-"), "=")
	switch kinds := strings.Fields(verb.Args); {
	case pending != nil:
		c.offerValue(pending, "", word)
	case strings.HasPrefix(word, "--") && assigned && flags.find(name) != nil:
		c.offerValue(flags.find(name), "--"+name+"=", value)
	case strings.HasPrefix(word, "-"):
		for _, d := range flags.all {
			if d.help != "" {
				offer(word, "--"+d.long(), d.help)
			}
		}
	case len(verb.Verbs) > 0:
		for _, sub := range verb.Verbs {
			if sub.Summary != "" {
				offer(word, sub.Name, sub.Summary)
			}
		}
	case args < verb.MaxArgs && len(kinds) > 0:
		c.offerKinds(kinds[min(args, len(kinds)-1)], "", word)
	}
}

func offer(word, candidate, description string) {
	if strings.HasPrefix(candidate, word) {
		fmt.Println(strings.TrimSuffix(candidate+"\t"+description, "\t"))
	}
}

type completion struct {
	env *Env
	all []string
}

func (c completion) offerValue(d *definition, prefix, word string) {
	kinds := map[string]string{"FS": "@fs", "POD": "@pods", "FILE": "@files"}[d.value]
	if strings.HasPrefix(d.value, "HOST:") {
		kinds = "@files"
	}
	c.offerKinds(cmp.Or(strings.Join(d.choices, "|"), kinds), prefix, word)
}

// offerKinds prints the completions for one word of Verb.Args.
func (c completion) offerKinds(kinds, prefix, word string) {
	for kind := range strings.SplitSeq(kinds, "|") {
		lead, rest, listed := strings.Cut(kind, "@")
		folder, trail, hasTrail := strings.Cut(rest, ":")
		names := []string{""}
		switch {
		case kind == "" || kind == "-":
			continue
		case folder == "files":
			fmt.Println(toolset.CompleteFiles)
			continue
		case folder == "settings":
			names = config.Names()
		case folder == "tools":
			names = toolset.Verbs()
		case listed:
			var answered bool
			if names, answered = c.names(folder); answered {
				return
			}
		}
		if hasTrail {
			trail += ":"
		}
		for _, name := range names {
			offer(prefix+word, prefix+lead+name+trail, "")
		}
	}
}

// names lists a directory of the data directory. The shell of a user who types sudo cannot read that.
// So the completion is run again through sudo, which works if sudo needs no password at the moment.
func (c completion) names(folder string) (names []string, answered bool) {
	cfg, _, err := config.Load(cmp.Or(c.env.configPath, config.DefaultPath))
	var entries []os.DirEntry
	if cfg != nil {
		entries, err = os.ReadDir(filepath.Join(cfg.Datadir, folder))
	}
	if self, _ := os.Executable(); errors.Is(err, os.ErrPermission) && os.Geteuid() != 0 {
		if out, err := exec.Command("sudo",
			append([]string{"-n", self, toolset.CompleteFlag}, c.all...)...).Output(); err == nil {
			fmt.Print(string(out))
			return nil, true
		}
		// Any user can list the unit files.
		pattern := map[string]string{"state": "sdme@*.service.d", "pods": "sdme-pod@*.service"}[folder]
		before, after, _ := strings.Cut(pattern, "*")
		units, _ := filepath.Glob("/etc/systemd/system/" + cmp.Or(pattern, "none"))
		for _, unit := range units {
			names = append(names, strings.TrimSuffix(strings.TrimPrefix(filepath.Base(unit), before), after))
		}
	}
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return slices.DeleteFunc(names, func(name string) bool { return name[0] == '.' }), false
}
