package session

import (
	"bytes"
	"cmp"
	"io"
	"os"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/spec"
	"sdme/lib/terminal"
	"sdme/lib/tree"
)

// environment adds what a terminal needs to the command's variables. root is the command's root.
func (c Command) environment(root *tree.Root) []string {
	if !c.TTY {
		return app.Merge(c.Env)
	}
	inherited := []string{"TERM=" + terminal.TypeFor(root)}
	for _, name := range []string{"COLORTERM", "NO_COLOR"} {
		if os.Getenv(name) != "" {
			inherited = append(inherited, name+"="+os.Getenv(name))
		}
	}
	if locale := localeFor(root); locale != "" && c.App == "" { // an image has its own settings
		inherited = append(inherited, "LANG="+locale)
	}
	return app.Merge(slices.DeleteFunc(inherited, func(variable string) bool { return spec.CheckEnv(variable) != nil }),
		c.Env)
}

// localeFor returns the caller's locale if a tree has it. For one in UTF-8 that it lacks, it returns
// C.UTF-8, so that what is typed still arrives as characters.
func localeFor(root *tree.Root) string {
	wanted := cmp.Or(os.Getenv("LC_ALL"), os.Getenv("LC_CTYPE"), os.Getenv("LANG"))
	language, charset, _ := strings.Cut(wanted, ".")
	charset = strings.ToLower(strings.ReplaceAll(charset, "-", ""))
	stored := strings.TrimSuffix(language+"."+charset, ".")
	if wanted == "" || strings.Contains(wanted, "/") {
		return ""
	} else if root.IsDir("/usr/lib/locale/"+stored) || root.IsDir("/usr/lib/locale/"+wanted) {
		return wanted
	}
	if archive, err := root.OpenRegular("/usr/lib/locale/locale-archive"); err == nil {
		defer archive.Close()
		// The names are in a table near its start.
		if names, _ := io.ReadAll(io.LimitReader(archive, 1<<20)); bytes.Contains(names, []byte("\x00"+stored+"\x00")) {
			return wanted
		}
	}
	if strings.HasPrefix(charset, "utf8") {
		return "C.UTF-8"
	}
	return ""
}
