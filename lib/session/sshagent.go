package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/container"
	"sdme/lib/name"
	"sdme/lib/tree"
)

// forwardAgent listens on a socket in the container that only the command's user can reach, and relays
// each connection to the host's agent. stop also ends the connections that are open.
func forwardAgent(ctx context.Context, c *container.Container, cmd Command) (socket string, stop func(), err error) {
	leader, err := c.Leader(ctx)
	if err != nil {
		return "", nil, err
	}
	dir, uid := "/run/sdme-ssh-"+name.Random(), 0
	if cmd.App != "" { // this is the one directory that an app shares with its container
		dir = "/dev/shm/" + path.Base(dir)
	}
	if uid, err = cmd.userID(c, leader.Root); err != nil {
		leader.Close()
		return "", nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	stop = func() {
		cancel()
		_ = leader.Root.RemoveAll(dir) // the container may have stopped
		leader.Close()
	}
	var listener *net.UnixListener
	err = c.IDs.AsRoot(func() (err error) {
		listener, err = listenAs(leader.Root, dir, leader.RootID+uid)
		return err
	})
	if err != nil {
		stop()
		return "", nil, err
	}
	context.AfterFunc(ctx, func() { listener.Close() })
	go func() {
		for {
			client, err := listener.AcceptUnix()
			if err != nil {
				return
			}
			go relayToAgent(ctx, client, cmd.SSHAgent)
		}
	}()
	return dir + "/agent", stop, nil
}

// userID looks up the user that the command runs as.
func (c Command) userID(in *container.Container, root *tree.Root) (int, error) {
	user := c.User
	if c.App != "" {
		workload, err := in.LoadWorkload()
		if err != nil {
			return 0, err
		}
		user = cmp.Or(user, workload.Apps[slices.Index(in.AppNames(), c.App)].User)
		if root, err = root.Sub(app.Root(c.App)); err != nil {
			return 0, err
		}
		defer root.Close()
	}
	user, _, _ = strings.Cut(user, ":")
	if uid, err := strconv.Atoi(user); err == nil {
		return uid, nil
	} else if a := lookUpUser(root, cmp.Or(user, "root")); a.local {
		return a.Uid, nil
	}
	return 0, fmt.Errorf("%q is not in the container's /etc/passwd", user)
}

// listenAs creates the socket "agent" in a new directory, and gives it to a user.
func listenAs(root *tree.Root, dir string, uid int) (*net.UnixListener, error) {
	if err := root.MkdirAll(dir); err != nil {
		return nil, err
	}
	parent, err := root.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	defer parent.Close()
	if err := parent.Chmod(0o700); err != nil {
		return nil, err
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: tree.FDPath(parent) + "/agent"})
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	if err := errors.Join(unix.Fchownat(int(parent.Fd()), "agent", uid, -1, unix.AT_SYMLINK_NOFOLLOW), parent.Chown(uid,
		-1)); err != nil {
		listener.Close()
		return nil, err
	}
	return listener, nil
}

func relayToAgent(ctx context.Context, client *net.UnixConn, socket string) {
	defer client.Close()
	agent, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: socket})
	if err != nil {
		return
	}
	defer agent.Close()
	defer context.AfterFunc(ctx, func() { agent.Close() })()
	go func() {
		_, _ = io.Copy(agent, client) // either side may hang up
		_ = agent.CloseWrite()
	}()
	_, _ = io.Copy(client, agent)
}
