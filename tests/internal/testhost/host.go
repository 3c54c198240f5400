package testhost

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"sdme/lib/systemd"
	"sdme/lib/tree"
)

// Host is a machine that belongs to one test.
type Host struct {
	// Repo is where the checkout is on the host, Self the calling program, and
	// Work a directory to write in.
	Repo, Self, Work string

	*sandbox
	env    []string
	leader int
	cgroup *os.File
	boot   func() error
}

const searchPath = ":/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

func newHost(repo string) (*Host, error) {
	if err := Prepare(); err != nil {
		return nil, err
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	s, err := newSandbox()
	return &Host{Repo: repo, Self: self, sandbox: s}, err
}

// Bare is this machine with no systemd as PID 1, and a network of its own. Its
// files are the real ones, so its tests write only to Work.
func Bare(repo string) (*Host, error) {
	h, err := newHost(repo)
	if err != nil {
		return nil, err
	}
	h.Work = h.scratch.Path
	h.env = []string{"PATH=" + repo + "/bin:" + repo + "/tests/fixtures" + searchPath,
		"DEBIAN=" + guestTrees[0].Dir() + "/root", "KERNEL=" + vmTree.Dir() + "/root/vmlinuz", "SELF=" + h.Self}
	h.boot = func() error {
		// The shell reaps orphans while it waits.
		if err := h.start(`mount -t tmpfs -o mode=755 tmpfs /run; sleep infinity; exit`); err != nil {
			return err
		}
		return h.enter("", func(child int) bool {
			comm, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", child))
			return string(comm) == "sleep\n"
		})
	}
	return h.launch()
}

// Namespace is Debian 13 under its own systemd, on a copy of the cached tree.
func Namespace(repo string) (*Host, error) {
	h, err := newHost(repo)
	if err != nil {
		return nil, err
	}
	root := filepath.Join(h.scratch.Path, "root")
	// Packages replace files in /usr and never write into them, so hard links are safe there.
	err = run("sh", "-ec", `mkdir -m 755 "$2"; cd "$1"; cp -al usr "$2"; for f in *; do [ $f = usr ] || cp `+
		`-a $f "$2"; done; cp "$3" "$2/opt/self"`, "sh", hostTree.Dir()+"/root", root, h.Self)
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	args := []string{"--directory=" + root, "--bind-ro=" + repo + ":/opt/sdme"}
	if dir := os.Getenv("SDME_TEST_COVER"); dir != "" {
		args = append(args, "--bind="+dir)
	}
	for _, t := range guestTrees {
		args = append(args, "--bind-ro="+t.Dir()+":/opt/trees/"+strings.TrimSuffix(t.Name, "-forky"))
	}
	h.Repo, h.Self, h.Work = "/opt/sdme", "/opt/self", "/var/tmp"
	h.env = []string{"PATH=/opt/sdme/bin:/opt/sdme/tests/fixtures" + searchPath, "DEBIAN=/opt/trees/debian/root"}
	h.boot = func() error {
		err := h.start(`mount -t tmpfs tmpfs /run; mount --make-rshared /
			export SYSTEMD_SECCOMP=0 SYSTEMD_NSPAWN_UNIFIED_HIERARCHY=1 SYSTEMD_NSPAWN_API_VFS_WRITABLE=network
			exec systemd-nspawn --quiet --boot --machine=testhost --register=no --keep-unit --private-network \
				--capability=all --link-journal=no --resolv-conf=off --timezone=off \
				--setenv=SYSTEMD_DEFAULT_MOUNT_RATE_LIMIT_BURST=1000 "$@"`, args...)
		if err != nil {
			return err
		}
		if err := h.enter("payload/init.scope", booted); err != nil || Variant() == "" {
			return err
		}
		if out, err := h.Command(context.Background(), "/opt/sdme/tests/fixtures/become",
			Variant()).CombinedOutput(); err != nil {
			return fmt.Errorf("cannot become a %s host: %w\n%s", Variant(), err, out)
		}
		return nil
	}
	if Variant() == "rpm" || Variant() == "pacman" { // the tools come from the packages
		h.env[0] = strings.Replace(h.env[0], "/opt/sdme/bin:", "", 1)
	}
	return h.launch()
}

func (h *Host) launch() (*Host, error) {
	if err := h.boot(); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

// booted asks for multi-user.target, which is when a host lets people log in.
func booted(pid int) bool {
	if comm, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid)); string(comm) != "systemd\n" {
		return false
	}
	root, err := tree.OpenRoot(fmt.Sprintf("/proc/%d/root", pid))
	if err != nil {
		return false
	}
	defer root.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	bus, err := systemd.Dial(ctx, root, 0)
	if err != nil {
		return false
	}
	defer bus.Close()
	unit, _ := bus.Unit(ctx, "multi-user.target")
	return unit.Active == "active"
}

func (h *Host) enter(cgroup string, ready func(int) bool) (err error) {
	if h.leader, err = h.await(ready); err == nil {
		h.cgroup, err = os.Open(filepath.Join(h.sandbox.cgroup, cgroup))
	}
	return err
}

// Command prepares a command to run on the host.
func (h *Host) Command(ctx context.Context, argv ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "nsenter",
		append([]string{"--all", "--target", strconv.Itoa(h.leader), "--"}, argv...)...)
	cmd.Env = append([]string{"HOME=/root", "LANG=C.UTF-8", "TERM=xterm"}, h.env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(h.cgroup.Fd())}
	cmd.WaitDelay = time.Second
	return cmd
}

// Reboot shuts the host down as a machine would, and boots it again.
func (h *Host) Reboot(ctx context.Context) error {
	_ = h.Command(ctx, "systemctl", "poweroff").Run() // it may be killed before it exits
	for {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", h.leader))
		if err != nil || strings.Contains(string(status), "State:\tZ") {
			break
		} else if ctx.Err() != nil {
			return errors.New("the test host did not power off")
		}
		time.Sleep(20 * time.Millisecond)
	}
	h.cgroup.Close()
	if err := h.stop(); err != nil {
		return err
	}
	return h.boot()
}

// Close ends the host, and removes all that it wrote.
func (h *Host) Close() error {
	h.cgroup.Close()
	return h.close()
}
