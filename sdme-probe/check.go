package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"sdme/lib/app"
	"sdme/lib/network"
	"sdme/lib/tree"
)

// check runs an action once.
func check(ctx context.Context, name string, action app.Action) error {
	switch {
	case action.HTTP != nil:
		return get(ctx, action.HTTP)
	case action.GRPC != nil:
		return askHealth(ctx, *action.GRPC)
	case action.TCP != nil:
		conn, err := dial(ctx, *action.TCP)
		if err != nil {
			return err
		}
		return conn.Close()
	}
	return execute(ctx, name, action.Exec)
}

func hostPort(a app.Address) string {
	return net.JoinHostPort(cmp.Or(a.Host, network.OwnAddress().String()), strconv.Itoa(a.Port))
}

// dial tries the pod's address, as a kubelet does, and then its loopback.
func dial(ctx context.Context, a app.Address) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", hostPort(a))
	if a.Host == "" && errors.Is(err, syscall.ECONNREFUSED) {
		a.Host = "127.0.0.1"
		return dial(ctx, a)
	}
	return conn, err
}

// transport connects to one address, without a proxy. As in Kubernetes, it accepts any certificate.
func transport(a app.Address) *http.Transport {
	return &http.Transport{
		DialContext:     func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx, a) },
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true, DisableCompression: true,
	}
}

func get(ctx context.Context, h *app.HTTP) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, h.Scheme+"://"+hostPort(h.Address)+h.Path, nil)
	if err != nil {
		return err
	}
	for _, header := range h.Headers {
		request.Header.Add(header[0], header[1])
	}
	for key, value := range map[string]string{"User-Agent": "kube-probe/1 (sdme)", "Accept": "*/*"} {
		if request.Header[key] == nil {
			request.Header.Set(key, value)
		}
	}
	request.Host = request.Header.Get("Host")
	client := http.Client{Transport: transport(h.Address),
		CheckRedirect: func(next *http.Request, earlier []*http.Request) error {
			if next.URL.Host != request.URL.Host || len(earlier) >= 10 {
				return http.ErrUseLastResponse // which counts as success
			}
			return nil
		}}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode >= http.StatusBadRequest {
		return fmt.Errorf("%s answers %s", h.Path, response.Status)
	}
	return nil
}

// askHealth calls grpc.health.v1.Health/Check. Each of its two messages has one field.
func askHealth(ctx context.Context, a app.Address) error {
	const stringField1, numberField1, serving = 0x0a, 0x08, 1
	message := append(binary.AppendUvarint([]byte{stringField1}, uint64(len(a.Service))), a.Service...)
	frame := append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)
	request, err := http.NewRequestWithContext(ctx, http.MethodPost,
		"http://"+hostPort(a)+"/grpc.health.v1.Health/Check", bytes.NewReader(frame))
	if err != nil {
		return err
	}
	request.Header = http.Header{"Content-Type": {"application/grpc"}, "Te": {"trailers"}}
	t := transport(a)
	defer t.CloseIdleConnections()
	t.Protocols = new(http.Protocols)
	t.Protocols.SetUnencryptedHTTP2(true)
	response, err := t.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, 4096))
	field := func(key string) string { return cmp.Or(response.Trailer.Get(key), response.Header.Get(key)) }
	switch {
	case err != nil:
		return err
	case field("Grpc-Status") != "0":
		return fmt.Errorf("the gRPC status is %s: %s", cmp.Or(field("Grpc-Status"), "missing"), field("Grpc-Message"))
	case len(body) < 7 || body[5] != numberField1 || body[6] != serving:
		return errors.New("the service is not SERVING")
	}
	return nil
}

// execute asks the agent to run a command in the app's sandbox. Disconnecting kills the command.
func execute(ctx context.Context, name string, argv []string) error {
	root, err := tree.OpenRoot("/")
	if err != nil {
		return err
	}
	defer root.Close()
	agent, err := app.Dial(root, app.Socket(name))
	if err != nil {
		return err
	}
	defer agent.Close()
	output, theirs, err := os.Pipe()
	if err != nil {
		return err
	}
	defer output.Close()
	said := make(chan []byte, 1)
	go func() {
		head, _ := io.ReadAll(io.LimitReader(output, 200))
		said <- head
		_, _ = io.Copy(io.Discard, output)
	}()
	if err := errors.Join(agent.Start(app.Request{Argv: argv}, [3]*os.File{os.Stdin, theirs, theirs}),
		theirs.Close()); err != nil {
		return err
	}
	code, err := agent.Wait(ctx, 0)
	if err != nil || code == 0 {
		return err
	}
	_ = output.SetReadDeadline(time.Now().Add(50 * time.Millisecond)) // a child of its own may hold the pipe
	return errors.New(strings.TrimSuffix(fmt.Sprintf("%s exits with code %d: %s", argv[0], code, <-said), ": "))
}
