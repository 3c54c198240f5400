package callfilter

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"sdme/lib/mount"
	"sdme/lib/seccomp"
	"sdme/lib/spec"
	"sdme/lib/txn"
)

// idlePath is where this program is in the container that Record starts.
const idlePath = "/sdme-idle"

// RunStage waits and exits, if this process is the one that Record has started. Otherwise it returns.
func RunStage() {
	if os.Args[0] == idlePath {
		fmt.Println()
		_, _ = io.Copy(io.Discard, os.Stdin) // an error ends the wait too
		os.Exit(0)
	}
}

// Record stores the filters that this command line of nspawn installs. It runs in the unit that Start
// makes. After a failure it stores none, so that nspawn goes on compiling its own.
func Record(ctx context.Context, argv []string) error {
	r := For(argv)
	work := os.Getenv("RUNTIME_DIRECTORY")
	if r == nil || work == "" {
		return errors.New("this is only for the unit that a container's start makes")
	}
	filters, failed := r.observe(ctx, work)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	content, err := json.Marshal(filters)
	if err != nil {
		return err
	}
	if err := errors.Join(os.MkdirAll(filepath.Dir(dir), 0o755), os.MkdirAll(dir, 0o700)); err != nil {
		return err
	}
	if failed != nil {
		failed = fmt.Errorf("nspawn will compile its filters at each start, because they cannot be read: %w", failed)
	}
	return errors.Join(failed, txn.WriteOutside(r.path(), content, 0o600))
}

func (r *Recording) observe(ctx context.Context, work string) (filters []seccomp.Filter, err error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	root := filepath.Join(work, "root")
	if err := os.MkdirAll(root+"/usr", 0o755); err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, r.argv[0], slices.Concat(r.argv[1:], []string{
		"--quiet", "--keep-unit", "--register=no", "--settings=no", "--link-journal=no", "--resolv-conf=off",
		"--timezone=off", "--console=pipe", "--machine=" + filepath.Base(work), "--directory=" + root,
		"--bind-ro=" + spec.Bind{Host: self, Container: idlePath}.Paths(), idlePath,
	})...)
	cmd.Env, cmd.Stderr = []string{"SYSTEMD_NSPAWN_LOCK=0"}, os.Stderr
	in, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	defer func() {
		in.Close()
		if err = errors.Join(err, cmd.Wait()); err != nil {
			filters = nil
		}
	}()
	if _, err := out.Read(make([]byte, 1)); err != nil {
		return nil, err
	}
	children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", cmd.Process.Pid)) // Atoi reports it
	pid, err := strconv.Atoi(strings.TrimSpace(string(children)))
	if err != nil {
		return nil, fmt.Errorf("cannot find the child of nspawn: %w", err)
	}
	err = mount.OnOwnThread(func() (err error) {
		filters, err = seccomp.Of(pid)
		return err
	})
	return filters, err
}
