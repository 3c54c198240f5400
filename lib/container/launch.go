package container

import (
	"context"
	"errors"
	"os"
	"os/signal"

	"golang.org/x/sys/unix"

	"sdme/lib/container/internal/callfilter"
	"sdme/lib/mount"
	"sdme/lib/pod"
	"sdme/lib/seccomp"
)

// MountAndLaunch is MountRoot followed by Launch, for a unit that confines neither.
func (c *Container) MountAndLaunch(ctx context.Context, resolvConf string, argv []string) error {
	filters := c.store.recordedFilters(ctx, argv)
	if err := c.MountRoot(ctx, resolvConf); err != nil {
		return err
	}
	// From here on, a request to stop ends this process, or reaches nspawn.
	if signal.Reset(unix.SIGTERM); ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return c.launch(argv, filters)
}

// Launch replaces this process with nspawn, after entering the namespaces that nspawn has no flags
// for: a new time namespace, and the network of a pod or a gateway. That could not be entered later,
// from within a user namespace.
func (c *Container) Launch(argv []string) error { return c.launch(argv, nil) }

// launch installs the given filters in place of nspawn's own, if there are any.
func (c *Container) launch(argv []string, filters []seccomp.Filter) error {
	// Without its settings, it would start in the host's network.
	if c.Unreadable != nil {
		return c.Damage()
	}
	var namespaces []string
	if c.Pod != "" {
		namespaces = []string{pod.Namespace(c.Pod)}
	} else if c.HasGateway() && !c.Nested {
		namespaces = []string{c.namespaceFile()}
	}
	return mount.InNamespaces(namespaces, func() error {
		// The kernel may have no time namespaces.
		if err := mount.NewTimeNamespace(); err != nil && !errors.Is(err, unix.EINVAL) {
			c.store.Notes.Warnf("the container has the host's uptime: %v", err)
		}
		env := os.Environ()
		if len(filters) > 0 {
			env = append(env, callfilter.Off)
		}
		for _, filter := range filters {
			if err := filter.Install(); err != nil {
				return err
			}
		}
		return os.NewSyscallError("run "+argv[0], unix.Exec(argv[0], argv, env))
	})
}

// recordedFilters returns the system call filters that this command line of nspawn would compile. If they
// are not known yet, it has them recorded for the next start.
func (s *Store) recordedFilters(ctx context.Context, argv []string) []seccomp.Filter {
	recording := callfilter.For(argv)
	if _, chosen := os.LookupEnv("SYSTEMD_SECCOMP"); recording == nil || chosen {
		return nil
	}
	filters, tried := recording.Load()
	if tried {
		return filters
	}
	self, err := os.Executable()
	if bus, failed := s.Host.Bus(ctx); err == nil && failed == nil {
		_ = recording.Start(ctx, bus, self, "filters", "--") // another start may have asked for the same
	}
	return nil
}

// RecordFilters runs nspawn with these flags, and stores its system call filters for later starts.
func RecordFilters(ctx context.Context, argv []string) error { return callfilter.Record(ctx, argv) }

// RunStage does a part of RecordFilters and exits, if this process was started for that. Otherwise it returns.
func RunStage() { callfilter.RunStage() }

// TakeDown undoes what a start has set up on the host.
func (c *Container) TakeDown(ctx context.Context) error {
	defer callfilter.AwaitRecordings()
	if c.Zone != "" || c.Pod != "" { // its peers are told once it is off the list of machines
		return errors.Join(c.UnmountRoot(ctx), c.Disconnect(ctx))
	}
	disconnected := make(chan error, 1)
	go func() { disconnected <- c.Disconnect(ctx) }()
	return errors.Join(c.UnmountRoot(ctx), <-disconnected)
}
