package pid1

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"sdme/lib/testkit"
)

func TestAHandleOutlivesItsProcessHarmlessly(t *testing.T) {
	cmd := exec.Command("sh", "-c", `trap "exit 7" USR1; echo; while :; do sleep 0.01; done`)
	ready, err := cmd.StdoutPipe()
	testkit.Must(t, errors.Join(err, cmd.Start()))
	defer cmd.Process.Kill() //nolint:errcheck // it has normally exited
	_, err = ready.Read(make([]byte, 1))
	testkit.Must(t, err)
	proc, err := os.Open(fmt.Sprint("/proc/", cmd.Process.Pid))
	testkit.Must(t, err)
	defer proc.Close()
	leader := &Leader{proc: proc}
	testkit.Equal(t, leader.Field("PPid"), os.Getpid())
	testkit.Equal(t, leader.Handles(unix.SIGUSR1), true)
	testkit.Must(t, leader.Signal(unix.SIGUSR1))
	testkit.Contains(t, cmd.Wait(), "exit status 7")
	testkit.Equal(t, leader.Handles(unix.SIGUSR1), false)
	testkit.Must(t, leader.Signal(unix.SIGKILL))
}
