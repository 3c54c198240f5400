package network

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/mount"
	"sdme/lib/testkit"
)

func openFiles(t *testing.T) int {
	entries, err := os.ReadDir("/proc/self/fd")
	testkit.Must(t, err)
	return len(entries)
}

func TestUDPRelayKeepsABoundedNumberOfSockets(t *testing.T) {
	testkit.NeedRoot(t)
	testkit.Must(t, mount.OnOwnThread(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return err
		}
		if err := exec.Command("ip", "link", "set", "lo", "up").Run(); err != nil {
			return err
		}
		return floodRelay(t, fmt.Sprintf("/proc/self/task/%d/ns/net", unix.Gettid()))
	}))
}

func floodRelay(t *testing.T, namespace string) error {
	echo, err := net.ListenPacket("udp", ":7")
	if err != nil {
		return err
	}
	defer echo.Close()
	go func() {
		for buf := make([]byte, 100); ; {
			_, from, err := echo.ReadFrom(buf)
			if err != nil {
				return
			}
			_, _ = echo.WriteTo([]byte(from.String()), from)
		}
	}()
	relay, err := Listen(Port{Protocol: "udp", Host: 700, Container: 7})
	if err != nil {
		return err
	}
	defer relay.Close()
	go relay.Forward(func(fn func() error) error { return Inside(namespace, fn) })

	// ask returns the address from which the server saw a client's datagram come.
	ask := func(port int) string {
		conn, err := net.DialUDP("udp", &net.UDPAddr{Port: port}, &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 700})
		if err != nil {
			t.Error(err)
			return ""
		}
		defer conn.Close()
		answer := make([]byte, 100)
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		_, _ = conn.Write([]byte("x"))
		n, err := conn.Read(answer)
		if err != nil {
			t.Errorf("the client at port %d got no answer: %v", port, err)
		}
		return string(answer[:n])
	}
	before, steady := openFiles(t), ask(2000)
	for port := 2001; port < 3600 && !t.Failed(); port++ {
		if ask(port); port%100 == 0 && ask(2000) != steady {
			t.Error("a client that keeps talking has lost its socket")
		}
	}
	if grown := openFiles(t) - before; grown > 1100 {
		t.Errorf("1,600 clients left %d sockets open", grown)
	}
	return nil
}
