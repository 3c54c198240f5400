package app

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/testkit"
	"sdme/lib/tree"
)

func TestIsApp(t *testing.T) {
	for config, want := range map[string]bool{
		``: false, `{"Cmd":["/bin/bash"]}`: false, `{"Cmd":["bash","-l"]}`: false,
		`{"Cmd":["/bin/sh","-c","/bin/bash"]}`:                       false,
		`{"Entrypoint":["/sbin/init"],"ExposedPorts":{"22/tcp":{}}}`: false,
		`{"Cmd":["python3"]}`:                                        true, `{"Entrypoint":["/bin/sh"]}`: true,
		`{"Cmd":["sh","run.sh"]}`:               true,
		`{"Cmd":["/bin/sh","-c","nginx -g x"]}`: true, `{"Cmd":["bash"],"ExposedPorts":{"80/tcp":{}}}`: true,
	} {
		if c, err := ParseConfig(config); err != nil || c.IsApp() != want {
			t.Errorf("%s: app is %v (%v)", config, !want, err)
		}
	}
}

func TestParseSignal(t *testing.T) {
	for spelled, want := range map[string]int{"": 15, "SIGQUIT": 3, "int": 2, "9": 9, "SIGRTMIN+3": 37, "RTMAX-1": 63,
		"SIGNOPE": 0, "65": 0, "-1": 0} {
		if got, err := ParseSignal(spelled); int(got) != want || (err != nil) != (want == 0) {
			t.Errorf("%q is %d (%v), want %d", spelled, got, err, want)
		}
	}
}

func TestEveryFormOfUser(t *testing.T) {
	root, err := tree.OpenRoot(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer root.Close()
	write := func(path, content string, mode os.FileMode) {
		if err := root.WriteFile(path, []byte(content), mode); err != nil {
			t.Fatal(err)
		}
	}
	check := func(cases map[string]string) {
		for user, want := range cases {
			got := "refused"
			if p, err := (&App{User: user}).Plan(root, Request{Argv: []string{"run"}}); err == nil {
				home, _ := Lookup(p.Env, "HOME")
				got = fmt.Sprint(p.UID, p.GID, p.Groups, " ", home)
			}
			if got != want {
				t.Errorf("%q is %s, want %s", user, got, want)
			}
		}
	}
	write("/bin/run", "", 0o755)
	check(map[string]string{"": "0 0 [0] /", "root:root": "0 0 [0] /", "7": "7 0 [0] /", "7:8": "7 8 [8] /",
		"web": "refused", "4294967296": "refused"})
	write("/etc/passwd", "root:x:0:0::/root:/bin/sh\nweb:x:101:102::/srv:/bin/sh\n", 0o644)
	write("/etc/group", "root:x:0:\nweb:x:102:\nlogs:x:4:web\n", 0o644)
	check(map[string]string{
		"": "0 0 [0] /root", "web": "101 102 [4 102] /srv", "101": "101 102 [4 102] /srv", "web:logs": "101 4 [4] /srv",
		"web:9": "101 9 [9] /srv", ":logs": "0 4 [4] /root", "web:none": "refused",
	})
}

// Whatever a client sends, the agent ends the call. Whatever an agent replies, the client has an exit code or an error.
func FuzzMessages(f *testing.F) {
	f.Add([]byte(`{"Argv":["a"],"Planned":{"UID":1}} 15 2`))
	f.Add([]byte(`{"Code":-1,"Error":"x","Hint":"\u001b[2J"}`))
	f.Fuzz(func(t *testing.T, message []byte) {
		var ends [4]*net.UnixConn
		for i := 0; i < 4; i += 2 {
			pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
			for j, fd := range pair {
				file := os.NewFile(uintptr(fd), "")
				conn, failed := net.FileConn(file)
				testkit.Must(t, errors.Join(err, failed, file.Close()))
				ends[i+j] = conn.(*net.UnixConn)
				defer conn.Close()
			}
		}
		send := func(conn *net.UnixConn) {
			_, _ = conn.Write(message)
			_ = conn.CloseWrite()
		}
		_, _, err := ends[0].WriteMsgUnix([]byte{0}, unix.UnixRights(2, 2, 2), nil)
		testkit.Must(t, err)
		go send(ends[0])
		_ = Answer(ends[1], func(call *Call) (int, error) {
			for range call.Signals {
				continue
			}
			return 0, nil
		})
		go send(ends[2])
		code, err := (&Client{ends[3]}).Wait(t.Context(), 0)
		if hint, _ := fault.Explain(err); code < 0 || code > 255 || strings.Contains(hint, "\x1b") {
			t.Errorf("the client has code %d and the hint %q", code, hint)
		}
	})
}
