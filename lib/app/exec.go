package app

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/text"
	"sdme/lib/toolset"
	"sdme/lib/tree"
)

// This is the protocol. The agent sends one byte, and from then on does not disconnect first. The
// client sends one byte with three file descriptors, then a Request, and then a number for each
// signal. The agent answers with one Reply. It kills the command if the client disconnects before
// that.

// Request is a command to run in an app's sandbox.
type Request struct {
	// Argv is empty for a shell. The other fields default to the app's own settings.
	Argv, Env []string
	User, Dir string
	TTY       bool
	// Detach is for AttachSocket. The app then gets none of the call's streams.
	Detach bool `json:",omitempty"`
	// Planned replaces the fields above for a command that runs in the container itself, and not in an
	// app.
	Planned *Process `json:",omitempty"`
	// Step replaces them for an agent that runs the steps of a build.
	Step *App `json:",omitempty"`
}

// Reply says how the command ended.
type Reply struct {
	Code        int
	Error, Hint string
}

// Result converts the reply to the error that a verb returns.
func (r Reply) Result() error {
	if r.Error == "" {
		return fault.Status(r.Code & 0xff)
	}
	return fault.Errorf("%s", r.Error).Hint("%s", text.Printable(r.Hint)).Code(r.Code & 0xff)
}

const maxMessage = 8 << 20

// ErrAgentGone means that the agent ended before the command did.
var ErrAgentGone = errors.New("the app stopped while the command ran")

// Socket is where an app's agent listens.
func Socket(name string) string { return Dir(name) + "/socket" }

// CommandSocket is where the agent for exec without --oci listens. The path includes the version, so
// that an agent of another release is not used.
func CommandSocket() string { return "/run/sdme-agent/" + toolset.Version }

// GraceToEnd is how long a command has between a signal that it can handle and SIGKILL.
const GraceToEnd = 3 * time.Second

// Client is a connection to an agent, for one command.
type Client struct{ conn *net.UnixConn }

// Dial connects to a socket in a container's root.
func Dial(root *tree.Root, socket string) (*Client, error) {
	handle, err := root.Open(socket, unix.O_PATH)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: tree.FDPath(handle)})
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadDeadline(time.Now().Add(10 * time.Second))
	if _, err := conn.Read(make([]byte, 1)); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &Client{conn}, conn.SetReadDeadline(time.Time{})
}

// Signal passes a signal to the command. If that fails, so does Wait.
func (c *Client) Signal(signal unix.Signal) { fmt.Fprintln(c.conn, int(signal)) }

// AgentPID returns the agent's PID, as the caller's /proc has it.
func (c *Client) AgentPID() (pid int, err error) {
	raw, err := c.conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	var peer *unix.Ucred
	failed := raw.Control(func(fd uintptr) {
		peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET,
			unix.SO_PEERCRED)
	})
	if err := errors.Join(err, failed); err != nil {
		return 0, err
	}
	return int(peer.Pid), nil
}

// Close disconnects from the agent.
func (c *Client) Close() error { return c.conn.Close() }

// Start sends the command, with its stdin, stdout and stderr.
func (c *Client) Start(r Request, files [3]*os.File) error {
	if _, _, err := c.conn.WriteMsgUnix([]byte{'\n'},
		unix.UnixRights(int(files[0].Fd()), int(files[1].Fd()), int(files[2].Fd())), nil); err != nil {
		return err
	}
	return json.NewEncoder(c.conn).Encode(r)
}

// Wait returns the command's exit code. If ctx ends first, the signal that ended it is passed to the
// command, which then has the given time to exit.
func (c *Client) Wait(ctx context.Context, timeout time.Duration) (int, error) {
	defer context.AfterFunc(ctx, func() {
		signal := fault.Signal(unix.SIGTERM)
		errors.As(context.Cause(ctx), &signal)
		_ = c.conn.SetDeadline(time.Now().Add(timeout))
		c.Signal(unix.Signal(signal))
	})()
	var reply Reply
	err := json.NewDecoder(io.LimitReader(c.conn, maxMessage)).Decode(&reply)
	switch {
	case ctx.Err() != nil:
		return 0, context.Cause(ctx)
	case err != nil:
		return 0, ErrAgentGone
	case reply.Error != "":
		return 0, reply.Result()
	}
	return reply.Code & 0xff, nil
}

// Call is a Request as the agent receives it.
type Call struct {
	Request
	Files [3]*os.File
	// Signals is closed when the client disconnects.
	Signals <-chan unix.Signal
}

// Answer reads a client's call, and replies with what run returns.
func Answer(conn *net.UnixConn, run func(*Call) (int, error)) error {
	defer conn.Close()
	if _, err := conn.Write([]byte{'\n'}); err != nil {
		return err
	}
	rights := make([]byte, unix.CmsgSpace(3*4))
	_, n, _, _, err := conn.ReadMsgUnix(make([]byte, 1), rights)
	if err != nil {
		return err
	}
	var fds []int
	if messages, _ := unix.ParseSocketControlMessage(rights[:n]); len(messages) == 1 {
		fds, _ = unix.ParseUnixRights(&messages[0]) // anything else counts as none
	}
	var files []*os.File
	for _, fd := range fds {
		files = append(files, os.NewFile(uintptr(fd), "stream"))
		defer files[len(files)-1].Close()
	}
	if len(files) != 3 {
		return fmt.Errorf("a call has %d streams", len(files))
	}
	signals, over := make(chan unix.Signal), make(chan struct{})
	defer close(over)
	call, decoder := &Call{Files: [3]*os.File(files), Signals: signals},
		json.NewDecoder(io.LimitReader(conn, maxMessage))
	if err := decoder.Decode(&call.Request); err != nil {
		return err
	}
	go func() {
		defer close(signals)
		for signal := unix.Signal(0); decoder.Decode(&signal) == nil; {
			select {
			case signals <- signal:
			case <-over:
			}
		}
	}()
	var reply Reply
	if reply.Code, err = run(call); err != nil {
		hint, code := fault.Explain(err)
		reply = Reply{Code: cmp.Or(code, fault.OwnFailure), Error: err.Error(), Hint: hint}
	}
	return json.NewEncoder(conn).Encode(reply)
}
