package testhost

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/mount"
	"sdme/lib/txn"
)

// sandbox is a scratch directory, a cgroup, and new namespaces of every kind but
// the user's. Closing it leaves the machine as it was.
type sandbox struct {
	scratch *txn.Txn
	cgroup  string
	init    *exec.Cmd
	log     bytes.Buffer
}

func newSandbox() (*sandbox, error) {
	table, err := mount.Visible()
	if err != nil {
		return nil, err
	}
	s := &sandbox{}
	for _, m := range table {
		if m.FSType == "cgroup2" {
			s.cgroup = filepath.Join(m.Mountpoint, "sdme-test-"+rand.Text()[:8])
		}
	}
	if s.cgroup == "" {
		return nil, errors.New("cgroup v2 is not mounted")
	}
	if s.scratch, err = txn.Begin(filepath.Join(Cache(), "host"), "test"); err != nil {
		return nil, err
	}
	return s, s.scratch.File.Chmod(0o755)
}

// start runs a shell script as PID 1 of the sandbox.
func (s *sandbox) start(script string, args ...string) error {
	const prologue = `set -e
		mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t cgroup2 cgroup2 /sys/fs/cgroup; ip link set lo up
		`
	if err := os.Mkdir(s.cgroup, 0o755); err != nil {
		return err
	}
	cgroup, err := os.Open(s.cgroup)
	if err != nil {
		return err
	}
	defer cgroup.Close()
	s.init = exec.Command("sh", append([]string{"-c", prologue + script, "sh"}, args...)...)
	s.init.Stdout, s.init.Stderr = &s.log, &s.log
	s.init.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin"}
	s.init.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWPID | unix.CLONE_NEWCGROUP | unix.CLONE_NEWNET |
			unix.CLONE_NEWUTS | unix.CLONE_NEWIPC,
		Unshareflags: unix.CLONE_NEWNS,
		UseCgroupFD:  true, CgroupFD: int(cgroup.Fd()),
		Pdeathsig: unix.SIGKILL,
	}
	return s.init.Start()
}

// await polls until ready gives a PID.
func (s *sandbox) await(ready func(child int) bool) (int, error) {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", s.init.Process.Pid))
		for field := range strings.FieldsSeq(string(children)) {
			var child int
			if _, err := fmt.Sscan(field, &child); err == nil && ready(child) {
				return child, nil
			}
		}
	}
	return 0, errors.Join(s.stop(), fmt.Errorf("the test host did not come up:\n%s", &s.log))
}

// stop kills every process of the sandbox.
func (s *sandbox) stop() error {
	if s.init == nil {
		return nil
	}
	_ = s.init.Process.Kill()
	_ = s.init.Wait()
	s.init = nil
	var err error
	for range 500 {
		var dirs []string
		_ = filepath.WalkDir(s.cgroup, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				dirs = append(dirs, path)
			}
			return nil
		})
		err = nil
		for _, dir := range slices.Backward(dirs) {
			err = errors.Join(err, os.Remove(dir))
		}
		if err == nil {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	return err
}

func (s *sandbox) close() error {
	defer s.scratch.Abort()
	return s.stop()
}
