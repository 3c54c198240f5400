// Package toolset finds the sdme-* programs that are installed. It is all that
// the dispatcher links, so it stays tiny.
package toolset

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Version is the release that every tool reports. Only the linker changes it.
var Version = "0.1.0"

// SummaryFlag asks a tool for its line in the help. A tool that only units run prints nothing.
const SummaryFlag = "--sdme-summary"

const prefix = "sdme-"

// searchDirs lists the directories in which to look for tools, in order. Relative PATH entries are left
// out, so that root never runs a file from the working directory.
func searchDirs() []string {
	var dirs []string
	for _, dir := range filepath.SplitList(os.Getenv("SDME_EXEC_PATH")) {
		if abs, err := filepath.Abs(dir); err == nil && dir != "" {
			dirs = append(dirs, abs)
		}
	}
	if self, err := os.Executable(); err == nil {
		dirs = append(dirs, filepath.Dir(self))
	}
	for _, dir := range filepath.SplitList(os.Getenv("PATH")) {
		if filepath.IsAbs(dir) {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

// Find returns the absolute path of the tool for a verb.
func Find(verb string) (string, bool) {
	if verb == "" || strings.Contains(verb, "/") {
		return "", false
	}
	for _, dir := range searchDirs() {
		path := filepath.Join(dir, prefix+verb)
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0 {
			return path, true
		}
	}
	return "", false
}

// Verbs lists the installed verbs in order, plumbing included.
func Verbs() []string {
	var verbs []string
	for _, dir := range searchDirs() {
		entries, _ := os.ReadDir(dir) // PATH often names directories that are not there
		for _, entry := range entries {
			if verb, ok := strings.CutPrefix(entry.Name(), prefix); ok {
				if _, ok := Find(verb); ok {
					verbs = append(verbs, verb)
				}
			}
		}
	}
	slices.Sort(verbs)
	return slices.Compact(verbs)
}

// packages maps each tool that is not in the package sdme-core to the name of its package.
var packages = map[string]string{
	"fs": "fs", "diff": "diff", "pod": "pod", "kube": "kube", "probe": "kube", "vm": "vm", "upgrade": "upgrade",
	"run": "run", "try": "try", "apply": "try", "undo": "try",
}

// core lists the tools of sdme-core.
const core = " agent config cp create disable doctor enable exec fork gateway host inspect join logs mount new prune " +
	"ps " +
	"rename restart rm set snapshot start stats stop "

// Package names the package that has a tool, or is empty if the tool is not one of sdme's own.
func Package(verb string) string {
	if strings.Contains(core, " "+verb+" ") {
		return "sdme-core"
	} else if name := packages[verb]; name != "" {
		return "sdme-" + name
	}
	return ""
}

// HowToInstall is the hint for one of sdme's own tools that is missing.
func HowToInstall(verb string) string {
	return "install the package " + Package(verb) + ", or in a checkout run: sudo make install VERBS=" + verb
}

// Answer prints the version, the help or an empty summary if args ask for one, and reports whether
// they did. It is for the helpers that run inside containers, and do not use package cli.
func Answer(args []string, help string) bool {
	answer, asked := map[string]string{"--version": "sdme " + Version + "\n", SummaryFlag: "\n", "--help": help,
		"-h": help}[strings.Join(args, " ")]
	os.Stdout.WriteString(answer) //nolint:errcheck // there is nobody to tell
	return asked
}
