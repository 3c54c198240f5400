package seed

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"sdme/lib/layer"
	"sdme/lib/tree"
)

const (
	unitDir     = "/etc/systemd/system"
	opaqueXattr = "trusted.overlay.opaque"
)

// seeder writes the initial content of a new container's upper layers, which nothing else has touched
// yet. The base is not trusted, so each path is first resolved inside it. After the first error, the
// seeder does nothing more.
type seeder struct {
	base   *tree.Root
	layers []layer.Layer
	opaque []string
	// visible are paths that keep the base's owner and mode, as do their parents, even inside an opaque
	// directory.
	visible []string
	written []string // the regular files
	err     error
}

// newSeeder creates the layers' upper directories. The caller closes its base.
func newSeeder(base string, layers []layer.Layer) *seeder {
	s := &seeder{layers: layers}
	s.base, s.err = tree.OpenRoot(base)
	for _, l := range layers {
		s.try(os.MkdirAll(l.Dir, 0o700))
		s.mirror(l.Point, l.Upper())
	}
	return s
}

func (s *seeder) try(err error) {
	if s.err == nil {
		s.err = err
	}
}

func (s *seeder) read(path string) string {
	data, _ := s.base.ReadFile(path, 64<<20) // what cannot be read counts as empty
	return string(data)
}

// hidden reports whether a path is inside an opaque directory of its own layer.
func (s *seeder) hidden(path string) bool {
	holder, _ := layer.Holding(s.layers, path)
	return slices.ContainsFunc(s.opaque, func(dir string) bool {
		return path != dir && tree.Within(path, dir) && tree.Within(dir, holder.Point)
	})
}

// resolve follows the symlinks that the container will see on the way to path.
func (s *seeder) resolve(path string) string {
	if path == "/" {
		return path
	}
	path = filepath.Join(s.resolve(filepath.Dir(path)), filepath.Base(path))
	if _, notLink := s.base.Readlink(path); notLink != nil || s.hidden(path) {
		return path
	}
	real, err := s.base.Resolve(path)
	s.try(err)
	return filepath.Join("/", real)
}

// dir returns the upper directory for a resolved path, made if necessary.
func (s *seeder) dir(path string) string {
	holder, within := layer.Holding(s.layers, path)
	upper := filepath.Join(holder.Upper(), within)
	if info, err := os.Lstat(upper); err == nil && !info.IsDir() {
		s.try(fmt.Errorf("%s cannot be both a file and a directory", path))
	} else if err != nil && s.err == nil {
		s.dir(filepath.Dir(path))
		s.mirror(path, upper)
	}
	return upper
}

// mirror creates an upper directory with the owner, mode and attributes of the lower one that it
// covers.
func (s *seeder) mirror(path, upper string) {
	if s.err != nil {
		return
	}
	s.try(os.Mkdir(upper, 0o755))
	lower, err := s.base.Open(path, unix.O_PATH|unix.O_DIRECTORY)
	leadsToVisible := slices.ContainsFunc(s.visible, func(shown string) bool { return tree.Within(shown, path) })
	if err != nil || s.hidden(path) && !leadsToVisible {
		s.try(os.Chmod(upper, 0o755))
		return
	}
	defer lower.Close()
	var st unix.Stat_t
	s.try(unix.Fstat(int(lower.Fd()), &st))
	s.try(os.Chown(upper, int(st.Uid), int(st.Gid)))
	xattrs, _ := tree.Xattrs(tree.FDPath(lower) + "/.") // attributes that cannot be read are not copied
	for name, value := range xattrs {
		if err := unix.Setxattr(upper, name, []byte(value), 0); err != unix.ENOTSUP {
			s.try(os.NewSyscallError("copy "+name+" of "+path, err))
		}
	}
	s.try(os.NewSyscallError("chmod", unix.Chmod(upper, st.Mode&0o7777)))
}

// hide makes a directory start empty.
func (s *seeder) hide(path string) {
	path = s.resolve(path)
	if st, err := s.base.Stat(path); path == "/" || err == nil && st.Mode&unix.S_IFMT != unix.S_IFDIR {
		s.try(fmt.Errorf("%s cannot be opaque: it is not a directory below /", path))
	}
	if upper := s.dir(path); s.err == nil {
		s.try(os.NewSyscallError("make "+path+" opaque", unix.Setxattr(upper, opaqueXattr, []byte("y"), 0)))
		s.opaque = append(s.opaque, path)
	}
}

// put calls create with the upper file for path. The last element of path is not followed.
func (s *seeder) put(path string, create func(upper string) error) {
	upper := filepath.Join(s.dir(s.resolve(filepath.Dir(path))), filepath.Base(path))
	if s.err != nil {
		return
	}
	if err := os.Remove(upper); !errors.Is(err, fs.ErrNotExist) {
		s.try(err)
	}
	s.try(create(upper))
}

func (s *seeder) write(path, content string, mode os.FileMode) {
	s.put(path, func(upper string) error {
		s.written = append(s.written, upper)
		return errors.Join(os.WriteFile(upper, []byte(content), mode), os.Chmod(upper, mode))
	})
}

func (s *seeder) symlink(target, path string) {
	s.put(path, func(upper string) error { return os.Symlink(target, upper) })
}

// whiteout hides a file, even if the host only creates it later. No whiteout is put in an opaque
// directory, where overlayfs would list it as an entry.
func (s *seeder) whiteout(path string) {
	if !s.hidden(filepath.Join(s.resolve(filepath.Dir(path)), filepath.Base(path))) &&
		s.base.IsDir(filepath.Dir(path)) {
		s.put(path, func(upper string) error { return os.NewSyscallError("mknod", unix.Mknod(upper, unix.S_IFCHR, 0)) })
	}
}
