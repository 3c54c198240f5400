package config

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/text"
	"sdme/lib/txn"
)

// Set validates a value and writes it to the file at path. Every other line
// stays as it is, comments and unknown keys included.
func Set(path, name, value string) error {
	k, err := Default().key(name)
	if err != nil {
		return err
	}
	if err := k.set(value); err != nil {
		return fault.Usagef("%s: %w", name, err)
	}
	spelled := k.get()
	if k.kind == quoted || k.kind == secret {
		spelled = quote(spelled)
	}
	return edit(path, name, spelled)
}

// Unset removes a key from the file, whether or not the key is known.
func Unset(path, name string) error { return edit(path, name, "") }

func edit(path, name, spelled string) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	// The file is replaced by a rename, so the lock is taken on its directory.
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX); err != nil {
		return os.NewSyscallError("flock", err)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fault.Errorf("%s is not a regular file", path).Hint("name another with --config")
	}
	content, err := text.ReadFile(path)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	before, err := parse(path, content)
	if err != nil {
		return err
	}
	if _, present := before[name]; !present && spelled == "" {
		_, err := Default().key(name)
		return err
	}
	content = rewrite(content, name, spelled)
	after, err := parse(path, content)
	if _, present := after[name]; err != nil || present != (spelled != "") {
		return fault.Errorf("%s sets %s in an inline table", path, name).Hint("change it with an editor")
	}
	return txn.WriteOutside(path, []byte(content), 0o600)
}

// rewrite replaces, adds or (given no value) drops the statement that sets name
// in a valid document.
func rewrite(content, name, spelled string) string {
	const probe = "\n_ = 0"
	var out []string
	var pending, table, home string // home is the innermost table that name belongs in
	insertAt := 0
	for line := range strings.Lines(content) {
		// A statement is the shortest run of lines that is valid on its own.
		pending += strings.TrimSuffix(line, "\n") + "\n"
		values, err := parse("", pending)
		if err != nil {
			continue
		}
		statement := pending
		pending = ""
		if strings.HasPrefix(strings.TrimSpace(statement), "[") {
			header, _ := parse("", statement+probe)
			for dotted := range header {
				table = strings.TrimSuffix(dotted, "_")
			}
			if strings.HasPrefix(name, table) && len(table) > len(home) {
				home = table
			}
		}
		if local, ok := strings.CutPrefix(name, table); ok && len(values) == 1 {
			if _, found := values[local]; found {
				statement = ""
				if spelled != "" {
					statement, spelled = local+" = "+spelled+"\n", ""
				}
			}
		}
		out = append(out, statement)
		if table == home && strings.TrimSpace(statement) != "" {
			insertAt = len(out)
		}
	}
	if spelled != "" {
		out = slices.Insert(out, insertAt, strings.TrimPrefix(name, home)+" = "+spelled+"\n")
	}
	return strings.Join(out, "")
}
