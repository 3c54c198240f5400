package main

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"sdme/lib/app"
	"sdme/lib/testkit"
	"sdme/lib/tree"
)

// startCommand serves calls as the agent does, and starts a shell command through that.
func startCommand(t *testing.T, script string) (*app.Client, *bufio.Reader) {
	t.Chdir(t.TempDir())
	stop, err := serve("socket", func(call *app.Call) (int, error) {
		cmd := &exec.Cmd{Path: "/bin/sh", Args: call.Argv, SysProcAttr: &syscall.SysProcAttr{Setsid: true}}
		return run(call, &app.Process{}, cmd, cmd.Start)
	})
	testkit.Must(t, err)
	t.Cleanup(func() { stop(time.Minute) })
	root, err := tree.OpenRoot(".")
	testkit.Must(t, err)
	defer root.Close()
	client, err := app.Dial(root, "/socket")
	testkit.Must(t, err)
	output, theirs, err := os.Pipe()
	testkit.Must(t, err)
	defer theirs.Close()
	t.Cleanup(func() { client.Close(); output.Close() })
	testkit.Must(t, client.Start(app.Request{Argv: []string{"sh", "-c", script}}, [3]*os.File{theirs, theirs, theirs}))
	return client, bufio.NewReader(output)
}

func TestExitCodesComeBackAsAShellGivesThem(t *testing.T) {
	for script, want := range map[string]int{"true": 0, "exit 7": 7, "kill -9 $$": 137} {
		client, _ := startCommand(t, script)
		code, err := client.Wait(t.Context(), time.Minute)
		testkit.Must(t, err)
		testkit.Equal(t, code, want)
	}
}

func TestACommandAndItsChildrenEndWithTheirClient(t *testing.T) {
	client, output := startCommand(t, "(sleep 20; echo survived) & echo started; wait")
	line, _ := output.ReadString('\n')
	testkit.Equal(t, line, "started\n")
	client.Close()
	rest, _ := io.ReadAll(output)
	testkit.Equal(t, string(rest), "")
}
