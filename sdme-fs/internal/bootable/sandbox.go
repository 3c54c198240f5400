package bootable

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/idmap"
	"sdme/lib/launch"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/systemd"
	"sdme/lib/text"
)

// droppedCapabilities are those of nspawn's default set that no package script needs. This
// matters most where there is no user namespace.
const droppedCapabilities = "CAP_SYS_ADMIN,CAP_MKNOD,CAP_DAC_READ_SEARCH,CAP_SYS_BOOT,CAP_SYS_PTRACE,CAP_NET_RAW," +
	"CAP_AUDIT_CONTROL,CAP_LINUX_IMMUTABLE,CAP_SYS_RESOURCE,CAP_SYS_TTY_CONFIG"

// sandbox runs commands in a tree with systemd-nspawn, without booting it. Each command is a
// transient unit of the host's, which gives it a device policy and ends it if sdme is killed.
type sandbox struct {
	env      *cli.Env
	bus      *systemd.Conn
	nspawn   []string
	reserved *lock.Lock
	// namespace is the network that the commands run in, if that is not the host's.
	namespace *os.File
}

func newSandbox(ctx context.Context, env *cli.Env, dir string) (*sandbox, error) {
	nspawn, err := host.Program("systemd-nspawn", "systemd-container")
	if err != nil {
		return nil, err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	s := &sandbox{env: env}
	if s.bus, err = env.Host.Up(ctx); err != nil {
		return nil, err
	}
	if err := env.Host.Share(dir); err != nil {
		return nil, err
	}
	s.nspawn = []string{
		nspawn, "--quiet", "--keep-unit", "--register=no", "--console=pipe", "--as-pid2", "--settings=no",
		"--link-journal=no", "--resolv-conf=off", "--timezone=off", "--machine=sdme-" + name.Random(),
		"--directory=" + env.Host.Inside(dir), "--drop-capability=" + droppedCapabilities,
	}
	variables := []string{"LC_ALL=C", "SYSTEMD_OFFLINE=1", "DEBIAN_FRONTEND=noninteractive"}
	for _, variable := range append(variables, launch.ProxyVariables()...) {
		s.nspawn = append(s.nspawn, "--setenv="+variable)
	}
	var ids idmap.Range
	if ids, s.reserved, err = env.Containers.ReserveIDs(ctx); err == nil {
		err = ids.CanShift(dir)
	}
	if err != nil {
		env.Containers.WarnNoUserns(err)
	} else {
		s.nspawn = append(s.nspawn, "--private-users="+ids.String(), "--private-users-ownership=map")
	}
	return s, nil
}

func (s *sandbox) close() { s.reserved.Release() }

// run runs one shell command. If it fails, the error has the end of its output.
func (s *sandbox) run(ctx context.Context, command string) error {
	s.env.Progressf("+ %s", command)
	// The command gets a pipe, and never the user's terminal.
	output, theirs, err := os.Pipe()
	if err != nil {
		return err
	}
	defer output.Close()
	log := &text.Tail{Limit: 8 << 10}
	var copying sync.WaitGroup
	copying.Go(func() {
		var to io.Writer = log
		if s.env.Verbose {
			to = os.Stderr
		}
		_, _ = io.Copy(to, output) // the command's exit code is what counts
	})
	// The command may reopen the pipe as /dev/stderr, and is not its owner.
	code, err := 0, theirs.Chmod(0o666)
	if err == nil {
		code, err = s.runUnit(ctx, command, theirs)
	}
	theirs.Close()
	_ = output.SetReadDeadline(time.Now().Add(time.Second)) // systemd may keep its end open
	copying.Wait()
	if err != nil || code == 0 {
		return err
	}
	lines := strings.Split(strings.TrimSpace(log.String()), "\n")
	failure := fault.Errorf("%q failed in the tree: exit status %d%s", command, code,
		text.Indented(lines[max(0, len(lines)-15):]))
	if strings.Contains(log.String(), "Exec format error") {
		return failure.Hint("the tree is for another CPU architecture; install qemu-user-static")
	}
	return failure.Hint("-v shows all of its output")
}

func (s *sandbox) runUnit(ctx context.Context, command string, output *os.File) (int, error) {
	unit, err := s.env.Containers.TemporaryUnit(ctx)
	if err != nil {
		return 0, err
	}
	watch := s.bus.Watch(unit)
	defer watch.Close()
	type device struct{ Node, Access string }
	argv, set := slices.Concat(s.nspawn, []string{"--", "/bin/sh", "-c", command}), systemd.Set
	var properties []systemd.Property
	if s.namespace != nil { // a unit can be given a descriptor only as a standard stream
		argv = append([]string{"/bin/sh", "-c", `exec nsenter --net=/proc/self/fd/3 "$@" 3<&0 </dev/null`, "sh"},
			argv...)
		properties = append(properties, set("StandardInputFileDescriptor", systemd.Descriptor(s.namespace.Fd())))
	}
	err = s.bus.StartTransient(ctx, unit, append(properties,
		set("Description", "sdme command in a root filesystem"),
		set("ExecStartEx", []systemd.Command{{Path: argv[0], Argv: argv,
			Flags: []string{"ignore-failure", "no-env-expand"}}}),
		// Without these, nspawn would leave a lock file beside the tree, and hide the tree's /tmp.
		set("Environment", []string{"SYSTEMD_NSPAWN_LOCK=0", "SYSTEMD_NSPAWN_TMPFS_TMP=0"}),
		set("StandardOutputFileDescriptor", systemd.Descriptor(output.Fd())),
		set("StandardErrorFileDescriptor", systemd.Descriptor(output.Fd())),
		set("CollectMode", "inactive-or-failed"),
		set("Slice", "machine.slice"),
		set("Delegate", true),
		set("KillMode", "mixed"),
		set("TimeoutStopUSec", uint64((5*time.Second).Microseconds())),
		set("TasksMax", uint64(s.env.Config.TasksMax)),
		set("DevicePolicy", "closed"),
		set("DeviceAllow", []device{{"/dev/net/tun", "rwm"}, {"/dev/fuse", "rwm"}, {"char-pts", "rw"}}),
	))
	if err != nil {
		return 0, fmt.Errorf("the host's systemd refused the command: %w", err)
	}
	code, err := watch.Exit(ctx)
	if err != nil {
		err = errors.Join(err, s.bus.StopAndWait(context.WithoutCancel(ctx), unit))
	}
	return code, err
}
