package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"sdme/lib/app"
)

func address(l net.Listener, service string) app.Address {
	return app.Address{Host: "127.0.0.1", Port: l.Addr().(*net.TCPAddr).Port, Service: service}
}

func TestChecks(t *testing.T) {
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/here":
			http.Redirect(w, r, "/bad", http.StatusFound)
		case r.URL.Path == "/away":
			http.Redirect(w, r, "http://127.0.0.2:1/", http.StatusFound)
		case r.URL.RequestURI() != "/ok?x=1" || r.Host != "site" || r.Header.Get("X-Key") != "1":
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	plain, secure := httptest.NewServer(handler), httptest.NewTLSServer(handler)
	defer plain.Close()
	defer secure.Close()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server, status := grpc.NewServer(), health.NewServer()
	healthpb.RegisterHealthServer(server, status)
	status.SetServingStatus("down", healthpb.HealthCheckResponse_NOT_SERVING)
	status.SetServingStatus(strings.Repeat("long", 50), healthpb.HealthCheckResponse_SERVING)
	go server.Serve(listener) //nolint:errcheck // it ends with Stop
	defer server.Stop()

	get := func(s *httptest.Server, path string, headers ...[2]string) app.Action {
		scheme, _, _ := strings.Cut(s.URL, ":")
		return app.Action{HTTP: &app.HTTP{Address: address(s.Listener, ""), Scheme: scheme, Path: path,
			Headers: headers}}
	}
	for _, c := range []struct {
		action app.Action
		want   string
	}{
		{get(plain, "/ok?x=1", [2]string{"host", "site"}, [2]string{"x-key", "1"}), "<nil>"},
		{get(secure, "/ok?x=1", [2]string{"Host", "site"}, [2]string{"X-Key", "1"}), "<nil>"},
		{get(plain, "/ok?x=1"), "503"}, {get(plain, "/here"), "503"}, {get(plain, "/away"), "<nil>"},
		{app.Action{TCP: new(address(listener, ""))}, "<nil>"},
		{app.Action{TCP: &app.Address{Host: "127.0.0.1", Port: 1}}, "refused"},
		{app.Action{GRPC: new(address(listener, ""))}, "<nil>"},
		{app.Action{GRPC: new(address(listener, strings.Repeat("long", 50)))}, "<nil>"},
		{app.Action{GRPC: new(address(listener, "down"))}, "not SERVING"},
		{app.Action{GRPC: new(address(listener, "other"))}, "status is 5"},
	} {
		if got := fmt.Sprint(check(t.Context(), "", c.action)); !strings.Contains(got, c.want) {
			t.Errorf("%s gives %s, want %s", c.action, got, c.want)
		}
	}
}

// Each probe's results are a string: y passes, n fails and h hangs. The clock is the test's own.
func TestTimesAndThresholds(t *testing.T) {
	probe := func(results string, delay, period, successes, failures int) *app.Probe {
		return &app.Probe{
			Action: app.Action{Exec: []string{results}}, Delay: time.Duration(delay) * time.Second,
			Period:  time.Duration(period) * time.Second,
			Timeout: time.Second, Successes: successes, Failures: failures,
		}
	}
	for want, lifecycle := range map[string]app.Lifecycle{
		"9s failed startup probe failed: no": {Startup: probe("nnn", 5, 2, 1, 3), Liveness: probe("n", 0, 1, 1, 1)},
		"4s started, 7s ready, 19s not-ready no, 25s ready, 61s failed liveness probe failed: exec [\"ynynh\"]: " +
			"no answer in 1s": {
			Startup: probe("nny", 0, 2, 1, 3), Readiness: probe("yynynnyyyyyyyyyyyyyy", 0, 3, 2, 2),
			Liveness: probe("ynynh", 20, 10, 1, 2),
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			var mu sync.Mutex
			var told []string
			began, runs := time.Now(), map[string]int{}
			watch(t.Context(), &app.App{Lifecycle: lifecycle}, func(ctx context.Context, action app.Action) error {
				mu.Lock()
				result := action.Exec[0][runs[action.Exec[0]]]
				runs[action.Exec[0]]++
				mu.Unlock()
				if result == 'h' {
					<-ctx.Done()
				}
				return map[byte]error{'n': errors.New("no"), 'h': ctx.Err()}[result]
			}, func(line string) { told = append(told, fmt.Sprintf("%.0fs %s", time.Since(began).Seconds(), line)) })
			if got := strings.Join(told, ", "); got != want {
				t.Errorf("got  %s\nwant %s", got, want)
			}
		})
	}
}
