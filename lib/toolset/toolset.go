// Package toolset finds the sdme-* programs that are installed. It is all that
// the dispatcher links, so it stays tiny.
package toolset

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Version is the release that every tool reports.
const Version = "0.1.0"

// SummaryFlag asks a tool for its line in the help. Plumbing answers with nothing.
const SummaryFlag = "--sdme-summary"

const prefix = "sdme-"

// folders lists where tools may be, in order. Relative PATH entries are left
// out, so that root never runs what lies in the working directory.
func folders() []string {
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
	for _, dir := range folders() {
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
	for _, dir := range folders() {
		entries, _ := os.ReadDir(dir) // PATH often names folders that are not there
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
