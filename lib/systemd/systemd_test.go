package systemd

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"sdme/lib/testkit"
	"sdme/lib/tree"
)

func TestUnitPathIsEscapedAsSystemdDoes(t *testing.T) {
	testkit.Equal(t, unitPath("sdme@a-1.service"), "/org/freedesktop/systemd1/unit/sdme_40a_2d1_2eservice")
	testkit.Equal(t, unitPath("1.mount"), "/org/freedesktop/systemd1/unit/_31_2emount")
}

func TestAUnitWithAQueuedJobIsNotDown(t *testing.T) {
	for unit, want := range map[Unit]bool{
		{}: true, {Active: "failed"}: true, {Active: "inactive", JobID: 7}: false, {Active: "deactivating"}: false,
	} {
		testkit.Equal(t, unit.Down(), want)
	}
}

func TestReadyNotifiesTheManager(t *testing.T) {
	t.Setenv("NOTIFY_SOCKET", t.TempDir()+"/notify")
	socket, err := net.ListenPacket("unixgram", os.Getenv("NOTIFY_SOCKET"))
	testkit.Must(t, err)
	defer socket.Close()
	testkit.Must(t, Ready())
	message := make([]byte, 100)
	n, _, err := socket.ReadFrom(message)
	testkit.Must(t, err)
	testkit.Equal(t, string(message[:n]), "READY=1")
}

// A container controls its bus socket. It must be able neither to hang a verb, nor to lead it to
// a socket of the host.
func TestDialStaysInsideTheRootAndGivesUp(t *testing.T) {
	t.Chdir(testkit.TempTree(t, map[string]string{"silent/run/dbus/": ""}))
	listener, err := net.Listen("unix", "silent/run/dbus/system_bus_socket")
	testkit.Must(t, err)
	defer listener.Close()
	elsewhere, _ := filepath.Abs("silent/run")
	testkit.WriteTree(t, ".", map[string]string{"linked/run": "-> " + elsewhere})
	for dir, want := range map[string]error{"silent": context.DeadlineExceeded, "linked": os.ErrNotExist} {
		root, err := tree.OpenRoot(dir)
		testkit.Must(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		if _, err := Dial(ctx, root, 0); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", dir, err, want)
		}
		cancel()
		root.Close()
	}
}
