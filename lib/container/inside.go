package container

import (
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"

	"sdme/lib/app"
	"sdme/lib/container/internal/offline"
	"sdme/lib/fault"
	"sdme/lib/pid1"
	"sdme/lib/tree"
)

// Inside gives a container's files as its processes see them, through binds and volumes, whether or not
// it is running.
type Inside struct {
	container *Container
	view      *View
	leader    *pid1.Leader
	offline   *offline.Mounts
	apps      map[string]*tree.Root
}

// OpenInside is like View, with the mounts inside the container. A snapshot has none.
func (c *Container) OpenInside(ctx context.Context, writable bool) (in *Inside, err error) {
	in = &Inside{container: c, offline: &offline.Mounts{Spec: &c.Spec, Binds: c.AllBinds()},
		apps: map[string]*tree.Root{}}
	if c.snapshot != "" {
		in.view, err = c.View(ctx, writable)
		return in, err
	}
	workload, _ := c.LoadWorkload() // the files of a damaged container must still be within reach
	in.offline.Apps = workload.Apps
	// Before its first start, it may lack mount points.
	if in.view, err = c.view(ctx, writable || len(c.AllBinds())+len(workload.Apps) > 0, in.offline.Attach); err != nil {
		return nil, err
	}
	if in.view.Live {
		in.leader, _ = c.Leader(ctx) // while it starts or stops, the layers will do
	}
	return in, nil
}

// Close releases the files.
func (in *Inside) Close() {
	for _, root := range in.apps {
		root.Close()
	}
	if in.leader != nil {
		in.leader.Close()
	}
	in.view.Close()
}

// Locate returns the root that a path of the container is resolved in, and the path there. That is an
// app's own root for a path below app.Root, and for any path of a container that sdme run has made.
func (in *Inside) Locate(name string) (root *tree.Root, within string, err error) {
	c := in.container
	root, within = in.view.Root, name
	if in.leader != nil {
		root = in.leader.Root
	}
	chosen := c.MainApp()
	for _, a := range c.AppNames() {
		if rest, below := strings.CutPrefix(name, app.Root(a)+"/"); below && rest != "" {
			chosen, within = a, "/"+rest
		}
	}
	if chosen != "" {
		if root, err = in.openApp(root, chosen); err != nil {
			return nil, "", err
		}
	}
	if why := in.offline.WhyAbsent(root, within); why != "" && !in.view.Live {
		return nil, "", fault.Errorf("in %q, %s", c.Name, why).Hint("choose another path, or start it: sdme start %s",
			c.Name)
	}
	if in.leader != nil && chosen != "" && in.appPID(chosen) == 0 {
		return in.locateInEndedApp(root, chosen, within)
	}
	return root, within, nil
}

func (in *Inside) openApp(container *tree.Root, name string) (root *tree.Root, err error) {
	if in.apps[name] != nil {
		return in.apps[name], nil
	}
	if pid := in.appPID(name); pid != 0 {
		root, err = tree.OpenRoot(fmt.Sprintf("/proc/%d/root", pid))
	} else {
		root, err = container.Sub(app.Root(name))
	}
	if err == nil {
		in.apps[name] = root
	}
	return root, err
}

// appPID returns the PID of a process that has a running app's mounts, or 0. The kernel says who
// listens on the agent's socket, so the container cannot name a process that is not its own.
func (in *Inside) appPID(name string) int {
	if in.leader == nil {
		return 0
	}
	agent, err := app.Dial(in.leader.Root, app.Socket(name))
	if err != nil {
		return 0
	}
	defer agent.Close()
	pid, _ := agent.AgentPID()
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	for _, list := range lists {
		children, _ := os.ReadFile(list) // a thread may have ended
		for child := range strings.FieldsSeq(string(children)) {
			if comm, _ := os.ReadFile("/proc/" + child + "/comm"); string(comm) == ".sdme-isolate\n" {
				pid, _ := strconv.Atoi(child)
				return pid
			}
		}
	}
	return 0
}

// locateInEndedApp leads a path into the container's volume that the app has there while it runs.
func (in *Inside) locateInEndedApp(root *tree.Root, name, within string) (*tree.Root, string, error) {
	real, _ := root.Resolve(within) // a symlink loop is reported when the path is used
	var holder app.Mount
	for _, a := range in.offline.Apps {
		for _, m := range in.container.PlaceApp(a).Mounts {
			if a.Name == name && tree.Within(real, m.Target) && len(m.Target) >= len(holder.Target) {
				holder = m
			}
		}
	}
	if holder.Target == "" {
		return root, within, nil
	} else if holder.Source == "" {
		return nil, "", fault.Errorf("%s is in memory, and exists only while the app %s runs", holder.Target,
			name).Hint("choose another path")
	}
	// which changes the meaning of a copy
	ending := within[len(strings.TrimRight(strings.TrimSuffix(within, "/."), "/")):]
	return in.leader.Root, path.Join(holder.Source, holder.SubPath, strings.TrimPrefix(real, holder.Target)) + ending,
		nil
}
