package session

import (
	"cmp"
	"context"
	"io"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/container"
	"sdme/lib/spec"
	"sdme/lib/terminal"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// loginPath asks a user's login shell for its PATH, and returns that as a variable. It adds ~/.local/bin,
// and the directories that a command gets otherwise. It returns nothing for an unknown user.
func loginPath(ctx context.Context, store *container.Store, c *container.Container, user string) []string {
	name, _, _ := strings.Cut(user, ":")
	leader, err := c.Leader(ctx)
	if err != nil {
		return nil
	}
	a := lookUpUser(leader.Root, name)
	if leader.Close(); !a.local {
		return nil
	}
	// A profile may wait for something that never comes.
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	out := &text.Tail{Limit: 64 << 10}
	_, _ = Run(ctx, store, c, Command{ // without an answer, the defaults below remain
		Argv: []string{cmp.Or(a.Shell, "/bin/sh"), "-l", "-c", "echo; echo sdme-path; printenv PATH"}, User: user,
		Streams: terminal.Streams{Out: out, Err: io.Discard},
	})
	_, answer, _ := strings.Cut(out.String(), "\nsdme-path\n")
	answer, _, _ = strings.Cut(answer, "\n")
	dirs := filepath.SplitList(answer)
	if local := path.Join(a.Home, ".local/bin"); !slices.Contains(dirs, local) {
		dirs = slices.Insert(dirs, 0, local)
	}
	dirs = append(dirs, caps.Without(filepath.SplitList(app.DefaultPath), dirs)...)
	if variable := "PATH=" + strings.Join(dirs, ":"); spec.CheckEnv(variable) == nil {
		return []string{variable}
	}
	return nil
}

// mayEnter reports whether the modes of a directory and its parents let a user in.
func (a account) mayEnter(root *tree.Root, dir string, rootID int) bool {
	for ; root.IsDir(dir); dir = path.Dir(dir) {
		st, _ := root.Stat(dir)
		needed := uint32(0o001)
		if int(st.Uid) == rootID+a.Uid {
			needed = 0o100
		} else if slices.Contains(a.groups, int(st.Gid)-rootID) {
			needed = 0o010
		}
		if st.Mode&needed == 0 && (a.Uid != 0 || !a.local) {
			return false
		} else if dir == "/" {
			return true
		}
	}
	return false
}
