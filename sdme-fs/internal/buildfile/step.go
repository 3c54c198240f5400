package buildfile

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"
	mode "github.com/tonistiigi/dchapes-mode"
	"golang.org/x/sys/unix"

	"sdme/lib/fault"
)

// Step is an instruction that changes files. It holds all that it depends on, except for the files that
// it reads. A step that neither runs nor copies only creates its working directory.
type Step struct {
	At        Position `json:"-"`
	Dir, User string
	Run       *Run
	Copy      *Copy
}

// Run is a RUN.
type Run struct {
	Argv, Env []string
	Mounts    []Mount
	NoNetwork bool
}

// MountType is the type of a RUN --mount.
type MountType = instructions.MountType

// Script is not one of Docker's types. It holds a heredoc that starts with #!.
const (
	Bind   MountType = instructions.MountTypeBind
	Cache  MountType = instructions.MountTypeCache
	Secret MountType = instructions.MountTypeSecret
	Tmpfs  MountType = instructions.MountTypeTmpfs
	SSH    MountType = instructions.MountTypeSSH
	Script MountType = "script"
)

// Mount is one RUN --mount, with its defaults filled in.
type Mount struct {
	Type MountType
	// Target is empty for a secret that only goes into the variable Env.
	ID, From, Source, Target, Env, Content string
	// Exclusive keeps other builds from using a cache at the same time.
	ReadOnly, Required, Exclusive bool
	Mode                          uint32
	UID, GID                      int
	Size                          int64
}

// Copy is a COPY or an ADD.
type Copy struct {
	// From names a stage, an image or a root filesystem. Empty means the build context.
	From    string
	Sources []string
	Inline  []Heredoc
	// Dest is absolute. It ends with a slash if it has to be a directory.
	Dest, Chown, Chmod string
	Exclude            []string
	Parents            bool

	Add, KeepGitDir bool
	Checksum        string
	Unpack          *bool
}

// Heredoc is a file whose content is in the Dockerfile.
type Heredoc struct{ Name, Body string }

// Reads names the stages, images and root filesystems that the step takes files from.
func (s Step) Reads() (names []string) {
	if s.Copy != nil {
		names = append(names, s.Copy.From)
	} else if s.Run != nil {
		for _, m := range s.Run.Mounts {
			names = append(names, m.From)
		}
	}
	return slices.DeleteFunc(names, func(name string) bool { return name == "" })
}

func (p *planner) planCopy(c *Copy, paths instructions.SourcesAndDest, dir string) (err error) {
	// Docker does not expand --from, but podman does, and no name has a dollar sign.
	if c.From, err = p.expandFrom(c.From); err != nil {
		return err
	}
	c.Sources, c.Dest = paths.SourcePaths, paths.DestPath
	for i, source := range c.Sources {
		c.Sources[i] = cmp.Or(source, ".")
	}
	for _, doc := range paths.SourceContents {
		c.Inline = append(c.Inline, Heredoc{doc.Path, doc.Data})
	}
	isDir := c.Dest == "" || c.Dest == "." || c.Dest == ".." || strings.HasSuffix(c.Dest, "/") ||
		strings.HasSuffix(c.Dest, "/.")
	if path.IsAbs(c.Dest) {
		dir = "/"
	}
	if c.Dest = path.Join(dir, c.Dest); (isDir || c.Parents) && c.Dest != "/" {
		c.Dest += "/"
	}
	for i := range c.Exclude {
		if c.Exclude[i], err = p.expand(c.Exclude[i]); err != nil {
			return err
		}
	}
	if _, err := c.ChangeMode(); err != nil && !p.undecided(c.Chmod) {
		return err
	}
	if c.Checksum != "" && (len(c.Sources) != 1 || !IsURL(c.Sources[0]) && !IsGit(c.Sources[0])) &&
		!p.undecided(strings.Join(c.Sources, "")) {
		return errors.New("--checksum is for one URL")
	}
	return nil
}

func (p *planner) expandFrom(name string) (string, error) {
	if !strings.Contains(name, "$") {
		return name, nil
	}
	scope := planner{File: p.File, Settings: p.Settings}
	scope.args = maps.Clone(p.global)
	maps.Copy(scope.args, p.args)
	expanded, err := scope.expand(name)
	if err == nil && expanded == "" {
		return "", fmt.Errorf("--from=%s is empty", name)
	}
	return expanded, err
}

// ChangeMode returns the function that applies --chmod to a mode as stat(2) gives it.
func (c *Copy) ChangeMode() (func(uint32) uint32, error) {
	if c.Chmod == "" {
		return func(m uint32) uint32 { return m }, nil
	} else if octal, err := strconv.ParseUint(c.Chmod, 8, 12); err == nil {
		return func(m uint32) uint32 { return m&unix.S_IFMT | uint32(octal) }, nil
	}
	set, err := mode.ParseWithUmask(c.Chmod, 0)
	if err != nil || strings.ContainsAny(c.Chmod, "0123456789") {
		return nil, fmt.Errorf("--chmod=%s is not a mode such as 755 or u+x", c.Chmod)
	}
	special := map[uint32]os.FileMode{unix.S_ISUID: os.ModeSetuid, unix.S_ISGID: os.ModeSetgid,
		unix.S_ISVTX: os.ModeSticky}
	return func(m uint32) uint32 {
		before := os.FileMode(m & 0o777)
		if m&unix.S_IFMT == unix.S_IFDIR {
			before |= os.ModeDir
		}
		for bit, flag := range special {
			if m&bit != 0 {
				before |= flag
			}
		}
		after := set.Apply(before)
		m = m&unix.S_IFMT | uint32(after.Perm())
		for bit, flag := range special {
			if after&flag != 0 {
				m |= bit
			}
		}
		return m
	}, nil
}

// IsURL reports whether a source of ADD is to be downloaded.
func IsURL(source string) bool {
	return (strings.HasPrefix(source, "http://") || strings.HasPrefix(source, "https://")) && !IsGit(source)
}

var gitAddress = regexp.MustCompile(`^(git://|ssh://|git@[^/]+:|https?://[^#]+\.git(#.*)?$)`)

// IsGit reports whether a source of ADD is a git repository.
func IsGit(source string) bool { return gitAddress.MatchString(source) }

func (p *planner) planRun(c *instructions.RunCommand, dir string) (*Run, error) {
	if instructions.GetSecurity(c) == instructions.SecurityInsecure || len(instructions.GetDevices(c)) > 0 {
		return nil, fault.Errorf("a step gets neither privileges nor devices").Hint("leave out --security and --device")
	}
	r := &Run{Env: p.variables(), NoNetwork: instructions.GetNetwork(c) == instructions.NetworkNone}
	line := c.ShellDependantCmdLine
	if len(line.Files) > 0 {
		script := line.Files[0].Data
		if line.Files[0].Chomp {
			script = parser.ChompHeredocContent(script)
		}
		if alone, _ := parser.ParseHeredoc(strings.TrimSpace(line.CmdLine[0])); alone == nil || len(line.Files) > 1 {
			script = line.CmdLine[0]
			for _, doc := range line.Files {
				script += "\n" + doc.Data + doc.Name
			}
		} else if strings.HasPrefix(script, "#!") {
			r.Mounts = []Mount{{Type: Script, Target: "/dev/pipes/script", Content: script, Mode: 0o755}}
			script, line.PrependShell = r.Mounts[0].Target, false
		}
		line.CmdLine = []string{script}
	}
	if r.Argv = p.command(line); len(line.CmdLine) == 0 {
		return nil, errors.New("RUN needs a command")
	}
	for _, m := range instructions.GetMounts(c) {
		planned, err := planMount(m, dir)
		if err != nil {
			return nil, err
		}
		r.Mounts = append(r.Mounts, planned)
	}
	return r, nil
}

func planMount(m *instructions.Mount, dir string) (Mount, error) {
	or := func(given *uint64, usual uint64) uint64 { return *cmp.Or(given, &usual) }
	planned := Mount{
		Type: m.Type, ID: m.CacheID, From: m.From, Source: m.Source, Target: m.Target,
		ReadOnly: m.ReadOnly, Required: m.Required, Size: m.SizeLimit,
		Exclusive: m.CacheSharing != "" && m.CacheSharing != instructions.MountSharingShared,
		Mode:      uint32(or(m.Mode, 0o755) & 0o7777), UID: int(or(m.UID, 0)), GID: int(or(m.GID, 0)),
	}
	switch {
	case m.Type == SSH:
		return Mount{Type: SSH, Required: m.Required}, nil
	case m.Type == Secret:
		planned.ID, planned.ReadOnly = cmp.Or(m.Source, m.CacheID, path.Base(m.Target)), true
		planned.Mode, planned.Env = uint32(or(m.Mode, 0o400)&0o7777), *cmp.Or(m.Env, new(""))
		if m.Env != nil && m.Target == "" {
			return planned, nil
		}
		planned.Target = cmp.Or(m.Target, "/run/secrets/"+path.Base(planned.ID))
	case m.Target == "":
		return planned, errors.New("a --mount needs a target")
	}
	if path.IsAbs(planned.Target) {
		dir = "/"
	}
	if planned.Target = path.Join(dir, planned.Target); planned.Target == "/" {
		return planned, errors.New("the target of a --mount cannot be /")
	}
	planned.ID = cmp.Or(planned.ID, planned.Target)
	return planned, nil
}
