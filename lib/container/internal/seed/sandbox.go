package seed

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/container/internal/private"
	"sdme/lib/layer"
)

// hideSet hides what the user has named and, in a sandbox, the host's private files.
func (s *seeder) hideSet(set private.Set) {
	for _, point := range set.MountPoints {
		s.cover(point)
	}
	for _, dir := range set.Dirs {
		if s.base.IsDir(dir) { // it may have gone since it was found
			s.hideOnce(dir)
		}
	}
	for _, file := range set.Files {
		s.whiteout(file)
	}
	for _, path := range s.visible {
		e, err := s.base.Entry(path)
		switch {
		case err != nil || !s.hidden(path) && !s.isLayer(path):
		case s.isLayer(path):
			s.dir(filepath.Dir(path))
		case e.IsDir():
			s.hide(path)
		case e.Type() == unix.S_IFLNK:
			s.symlink(e.Target, path)
		case e.Type() == unix.S_IFREG:
			s.copyFile(path, nil)
		}
	}
}

func (s *seeder) isLayer(path string) bool {
	return slices.ContainsFunc(s.layers, func(l layer.Layer) bool { return l.Point == path })
}

// cover hides what lies under one of the host's mounts, in the layer of the mount's parent.
func (s *seeder) cover(point string) {
	parent := filepath.Dir(point)
	if s.hidden(parent) || slices.Contains(s.opaque, parent) || slices.Contains(s.opaque, point) {
		return
	}
	if st, err := s.base.Lstat(point); err == nil && st.Mode&unix.S_IFMT != unix.S_IFDIR {
		s.whiteout(point)
	} else if err == nil && !s.isLayer(point) {
		s.hide(point)
	} else if upper := filepath.Join(s.dir(parent), filepath.Base(point)); s.err == nil {
		s.try(os.MkdirAll(upper, 0o755))
		s.try(os.NewSyscallError("make "+point+" opaque", unix.Setxattr(upper, opaqueXattr, []byte("y"), 0)))
	}
}

// copyFile gives the upper layer a file of the base, with its owner and mode. edit, unless it is nil,
// changes the content.
func (s *seeder) copyFile(path string, edit func(string) string) {
	st, err := s.base.Stat(path)
	if err != nil {
		return
	}
	data, err := s.base.ReadFile(path, 256<<20)
	content := string(data)
	if s.try(err); edit != nil {
		content = edit(content)
	}
	s.put(path, func(upper string) error {
		s.written = append(s.written, upper)
		return errors.Join(os.WriteFile(upper, []byte(content), 0o600), os.Chown(upper, int(st.Uid), int(st.Gid)),
			unix.Chmod(upper, st.Mode&0o777))
	})
}

// sandboxSudoers stands in for the host's rules, which are private. No account has a password any more.
const sandboxSudoers = `# Written by sdme. In a sandbox, root has no privileges on the host.
Defaults secure_path="/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
ALL ALL=(ALL:ALL) NOPASSWD: ALL
`

// replaceAccounts gives a sandbox the host's accounts without their passwords.
func (s *seeder) replaceAccounts() {
	for _, file := range []string{"/etc/passwd", "/etc/passwd-", "/etc/group", "/etc/group-"} {
		if content := s.read(file); withoutPasswords(content) != content {
			s.copyFile(file, withoutPasswords)
		}
	}
	for _, file := range []string{"/etc/shadow", "/etc/gshadow"} {
		s.copyFile(file, withoutPasswords)
		s.whiteout(file + "-")
	}
	if s.base.Exists("/etc/sudoers") {
		s.write("/etc/sudoers", sandboxSudoers, 0o440)
	}
}

// withoutPasswords replaces each hash in the second field of an account file with *.
func withoutPasswords(content string) string {
	var out strings.Builder
	for line := range strings.Lines(content) {
		if fields := strings.SplitN(line, ":", 3); len(fields) == 3 && strings.Trim(fields[1], "x*!") != "" {
			line = fields[0] + ":*:" + fields[2]
		}
		out.WriteString(line)
	}
	return out.String()
}
