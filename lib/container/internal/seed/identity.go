package seed

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/layer"
	"sdme/lib/netfiles"
	"sdme/lib/spec"
	"sdme/lib/tree"
)

// RemoveIdentity returns the edits that remove the container's identity, and the masks that sdme gave
// it, from a view of its files. Files that the user has changed since are kept.
func RemoveIdentity(overlays layer.Stack, written netfiles.Record, view *tree.Root) (tree.Edits, error) {
	c := overlays.Spec
	base, err := tree.OpenRoot(overlays.Base())
	if err != nil {
		return nil, err
	}
	defer base.Close()
	edits := tree.Edits{}
	at := func(path string) string {
		dir, _ := view.Resolve(filepath.Dir(path)) // a symlink loop gives a path that matches nothing
		return filepath.Join(dir, filepath.Base(path))
	}
	read := func(root *tree.Root, path string) []byte {
		content, _ := root.ReadFile(path, 64<<20) // a file that cannot be read was not written by sdme
		return content
	}
	// A clone's files are removed and not restored, because the base's files are the host's identity.
	restore := func(path string) {
		edits[at(path)] = tree.Edit{}
		if e, err := base.Entry(path); err == nil && !c.IsClone() && !e.IsDir() {
			edits[at(path)] = tree.Edit{Entry: e, Content: read(base, path)}
		}
	}
	if string(read(view, "/etc/hostname")) == c.OwnHostname()+"\n" {
		restore("/etc/hostname")
	}
	if written.MayReplaceResolvConf(read(view, "/etc/resolv.conf")) {
		restore("/etc/resolv.conf")
	}
	if hosts := string(read(view,
		"/etc/hosts")); netfiles.OwnHosts(hosts) == netfiles.OwnHosts(netfiles.Hosts(string(read(base, "/etc/hosts")),
		c.OwnNames())) && !c.IsClone() {
		restore("/etc/hosts")
	} else if netfiles.OwnHosts(hosts) != hosts {
		edits[at("/etc/hosts")] = tree.FileEdit(netfiles.OwnHosts(hosts), 0o644)
	}
	for _, unit := range c.Masked {
		if target, _ := view.Readlink(filepath.Join(unitDir, unit)); target == os.DevNull {
			restore(filepath.Join(unitDir, unit))
		}
	}
	if st, err := base.Lstat(shadow); err == nil && st.Mode == unix.S_IFREG && !c.IsClone() {
		if e, err := view.Entry(shadow); err == nil && e.Mode == unix.S_IFREG|0o400 {
			e.Mode = unix.S_IFREG
			edits[at(shadow)] = tree.Edit{Entry: e, Content: read(view, shadow)}
		}
	}
	if zone, _ := view.Readlink("/etc/localtime"); zone != "" && written.WroteTimezone(zone) {
		restore("/etc/localtime")
	}
	if c.Try {
		edits[at(sudoRule)] = tree.Edit{}
	}
	// An empty file makes systemd generate a new ID. A missing one would also start first-boot setup.
	edits[at("/etc/machine-id")] = tree.FileEdit("", 0o444)
	for _, path := range []string{"/var/lib/systemd/random-seed", "/var/lib/systemd/credential.secret", "/etc/.updated",
		"/var/.updated"} {
		edits[at(path)] = tree.Edit{}
	}
	for dir, prefix := range map[string]string{"/var/log/journal": "", "/var/tmp": "systemd-private-",
		"/tmp": "systemd-private-"} {
		names, _ := view.ReadDir(dir) // a missing directory counts as empty
		for _, name := range names {
			if st, err := view.Lstat(dir + "/" + name); err == nil && strings.HasPrefix(name, prefix) &&
				st.Mode&unix.S_IFMT == unix.S_IFDIR {
				edits[at(dir+"/"+name)] = tree.Edit{}
			}
		}
	}
	return edits, nil
}

// ChangeIdentity replaces one container's name and machine ID with another's, in upper layers that
// are not mounted. A host name that the user has chosen stays.
func ChangeIdentity(layers []layer.Layer, from, to *spec.Spec) error {
	edits := map[string]func(string) string{
		"/etc/hostname": func(old string) string {
			if old == from.OwnHostname()+"\n" {
				return to.OwnHostname() + "\n"
			}
			return old
		},
		"/etc/hosts": func(old string) string {
			return strings.ReplaceAll(old, "\t"+from.OwnNames()+netfiles.HostsMark,
				"\t"+to.OwnNames()+netfiles.HostsMark)
		},
	}
	if from.MachineID != to.MachineID {
		edits["/etc/machine-id"] = func(string) string { return to.MachineID + "\n" }
		for _, path := range []string{"/var/lib/systemd/random-seed", "/var/lib/systemd/credential.secret",
			"/var/log/journal/" + cmp.Or(from.MachineID, "none")} {
			edits[path] = nil
		}
	}
	for path, edit := range edits {
		holder, within := layer.Holding(layers, path)
		if err := editUpper(holder.Upper(), within, edit); err != nil {
			return err
		}
	}
	return nil
}

// editUpper rewrites a regular file, if the upper layer has it. Without edit, it removes the path.
func editUpper(dir, path string, edit func(string) string) error {
	upper, err := tree.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer upper.Close()
	e, err := upper.Entry(path)
	if err != nil || e.Type() != unix.S_IFREG && !e.IsDir() {
		return nil //nolint:nilerr // the container has deleted it, or has put something else there
	} else if edit == nil {
		return upper.RemoveAll(path)
	}
	old, err := upper.ReadFile(path, 64<<20)
	if err != nil || edit(string(old)) == string(old) {
		return nil //nolint:nilerr // this is not a file that sdme wrote
	}
	w, content := tree.NewWriter(upper), edit(string(old))
	defer w.Close()
	w.ReplaceAtomically, e.Size = true, int64(len(content))
	return w.Add(e, strings.NewReader(content))
}
