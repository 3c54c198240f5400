package app

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/applog"
)

// Main marks the app of sdme run, whose container stops when it ends.
type Main struct {
	// TTY gives the app a terminal. Interactive keeps its stdin open.
	TTY, Interactive bool
	// Steps makes the agent run no app of its own, but each Request.Step in a new sandbox.
	Steps   bool `json:",omitempty"`
	Restart RestartPolicy
	// Health is the image's HEALTHCHECK. Failures during its Delay do not count.
	Health *Probe `json:",omitempty"`
}

// HasHealthcheck reports whether the agent checks the app's health itself.
func (a *App) HasHealthcheck() bool { return a.Main != nil && a.Main.Health != nil }

// RunsSteps reports whether the app is the root of a build.
func (a *App) RunsSteps() bool { return a.Main != nil && a.Main.Steps }

// Attached is a file that tells the agent to wait for a client before it starts the app.
const Attached = Runtime + "/attached"

// AttachSocket is where the agent waits for that client. The client's call has the app's streams, and
// is answered when the app ends, or with Request.Detach when it has started.
func AttachSocket(name string) string { return Dir(name) + "/attach" }

// PowerOff is the signal that asks a container's PID 1 to shut down. It is glibc's SIGRTMIN+4.
const PowerOff = unix.Signal(38)

// RestartPolicy is one of Docker's: no, always, unless-stopped, on-failure or on-failure:N.
type RestartPolicy string

// UnlessStopped is like always, but a container that the user has stopped does not start with the host.
const UnlessStopped RestartPolicy = "unless-stopped"

// Check refuses anything else. An empty policy means no.
func (p RestartPolicy) Check() error {
	limit, limited := strings.CutPrefix(string(p), "on-failure:")
	if _, err := strconv.ParseUint(limit, 10, 31); limited && err == nil ||
		slices.Contains([]RestartPolicy{"", "no", "on-failure", "always", UnlessStopped}, p) {
		return nil
	}
	return fmt.Errorf("the restart policy %q is not one of no, always, unless-stopped and on-failure[:N]", p)
}

// StartsWithHost reports whether the container also starts when the host boots.
func (p RestartPolicy) StartsWithHost() bool { return p == "always" || p == UnlessStopped }

// Restarts reports whether an app that has exited with a code, after some restarts, starts again.
func (p RestartPolicy) Restarts(code, restarts int) bool {
	policy, spelled, _ := strings.Cut(string(p), ":")
	limit, _ := strconv.Atoi(spelled) // zero means no limit
	return p.StartsWithHost() || policy == "on-failure" && code != 0 && (limit == 0 || restarts < limit)
}

// Exit is how a main app last ended. It is kept beside its log, and so outlasts a stop.
type Exit struct {
	Code int
	// Problem says why it could not be started, if so.
	Problem string `json:",omitempty"`
}

// ExitFile is where an app's Exit is in its container.
func ExitFile(name string) string { return applog.Dir + "/" + name + ".exit" }

// Healthcheck is the HEALTHCHECK of an image.
type Healthcheck struct {
	Test                           []string
	Interval, Timeout, StartPeriod time.Duration
	Retries                        int
}

// Probe fills in Docker's defaults. It returns nil if there is nothing to check.
func (h *Healthcheck) Probe() *Probe {
	if h == nil || len(h.Test) < 2 || h.Test[0] == "NONE" {
		return nil
	}
	argv := h.Test[1:]
	if h.Test[0] == "CMD-SHELL" {
		argv = []string{"/bin/sh", "-c", strings.Join(argv, " ")}
	}
	return &Probe{
		Action: Action{Exec: argv}, Delay: h.StartPeriod, Period: cmp.Or(h.Interval, 30*time.Second),
		Timeout: cmp.Or(h.Timeout, 30*time.Second), Successes: 1, Failures: cmp.Or(h.Retries, 3),
	}
}
