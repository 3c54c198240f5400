package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/applog"
	"sdme/lib/fault"
	"sdme/lib/network"
	"sdme/lib/tree"
)

const (
	// settle is how long an app must run to count as started.
	settle = 300 * time.Millisecond
	// These are Kubernetes' delays between restarts: none, then 10 s, doubling each time, until the
	// app has run for ranWell.
	firstPause, longestPause, ranWell = 10 * time.Second, 5 * time.Minute, 10 * time.Minute
)

// agent is one run of an app.
type agent struct {
	*app.App
	status    app.Status
	container *tree.Root
	box       *sandbox
	console   *console

	// These are for the app of sdme run. onStart is called once it runs. killedBy is the signal that
	// it was killed in place of.
	onStart    func()
	fromClient chan unix.Signal
	killedBy   unix.Signal
}

// supervise runs an app to its end, and returns the unit's exit code.
func supervise(name string) int {
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGTERM, app.PowerOff)
	defer stop()
	a := &agent{onStart: func() {}, fromClient: make(chan unix.Signal, 64), console: &console{
		log:  applog.NewWriter(applog.Path(name), applog.FileSize),
		gone: make(chan struct{}), interrupts: make(chan struct{}, 1),
	}}
	var err error
	if a.App, err = app.Read(name); err == nil {
		a.container, err = tree.OpenRoot("/")
	}
	if err == nil && a.Main != nil {
		serve := a.superviseMain
		if a.RunsSteps() {
			serve = a.serveSteps
		}
		if err = serve(ctx); ctx.Err() == nil {
			awaitEndOfBoot()
		}
		if err == nil {
			return 0
		}
	}
	if err != nil {
		logf("%v", err)
		return fault.OwnFailure
	}
	if a.console.copies = [2]io.Writer{os.Stdout, os.Stderr}; !a.Journal {
		notices = a.console.log
		_ = os.MkdirAll(applog.Dir, 0o700) // which tells logs that this agent keeps a log, even an empty one
	}
	if a.status = app.ReadStatus(a.container, name); a.status.Running { // the last agent was killed
		a.status.Running, a.status.Ready, a.status.Endings = false, false, a.status.Endings+1
		a.report()
	}
	bounded, cancel := a.withDeadline(ctx)
	defer cancel()
	a.await(bounded)
	began := time.Now()
	if bounded.Err() == nil {
		err = a.run(bounded)
	}
	late := ctx.Err() == nil && bounded.Err() != nil
	if late {
		err = fmt.Errorf("its activeDeadlineSeconds of %v have passed", a.Deadline)
	}
	a.status.Running, a.status.Ready, a.status.Problem = false, false, ""
	if time.Since(began) > ranWell {
		a.status.Endings = 0
	}
	a.status.Endings++
	defer a.report()
	var exit fault.Exit
	switch _, code := fault.Explain(err); {
	case ctx.Err() != nil:
		a.status.Endings = 0
		return 0
	case err == nil:
		a.status.Started = true
		if a.RestartPolicy() != "always" {
			a.finish(0)
		}
		return 0
	case errors.As(err, &exit):
		a.status.Problem = fmt.Sprintf("it exited with code %d", exit)
	default:
		a.status.Problem, exit = err.Error(), fault.Exit(cmp.Or(code, fault.Failure))
	}
	logf("%s", a.status.Problem)
	a.status.Failures++
	if exhausted := a.Retries != nil && a.status.Failures > *a.Retries; late || exhausted {
		a.finish(int(exit))
		return app.GaveUp
	} else if a.RestartPolicy() == "no" {
		a.finish(int(exit))
	} else if exit == app.GaveUp {
		return fault.Failure
	}
	return int(exit)
}

// withDeadline ends a context when the app's Deadline has passed.
func (a *agent) withDeadline(ctx context.Context) (context.Context, context.CancelFunc) {
	description, err := os.Stat(app.Description(a.Name)) // which was written at the container's start
	if err != nil || a.Deadline == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithDeadline(ctx, description.ModTime().Add(a.Deadline))
}

// finish records that the app will not run again. In a run of a CronJob, it powers the container off if
// that has failed or is done.
func (a *agent) finish(code int) {
	a.status.Finished = true
	if len(a.StopsWith) == 0 {
		return
	}
	a.recordExit(app.Exit{Code: code})
	a.report()
	waiting := slices.ContainsFunc(a.StopsWith, func(name string) bool {
		other, err := app.Read(name)
		return err == nil && other.RestartPolicy() != "always" && !app.ReadStatus(a.container, name).Finished
	})
	if !waiting || code != 0 {
		awaitEndOfBoot()
		if err := unix.Kill(1, app.PowerOff); err != nil {
			logf("cannot power off: %v", err)
		}
	}
}

// awaitEndOfBoot is called before the container powers itself off. The host's systemd would count one
// that ends during its boot as failed.
func awaitEndOfBoot() {
	if os.Getpid() == 1 {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	_ = exec.CommandContext(ctx, "systemctl", "is-system-running", "--wait").Run() // it fails if that is degraded
}

func (a *agent) report() {
	if err := a.status.Write(a.Name); err != nil {
		logf("%v", err)
	}
}

// await waits for everything that the app depends on.
func (a *agent) await(ctx context.Context) {
	until := func(timeout time.Duration, done func() bool) {
		began := time.Now()
		for ctx.Err() == nil && !done() && time.Since(began) < timeout {
			time.Sleep(min(5*time.Millisecond+time.Since(began)/100, 200*time.Millisecond))
		}
	}
	if a.status.Endings > 1 && a.RestartPolicy() != "no" {
		pause := min(firstPause<<min(a.status.Endings-2, 8), longestPause)
		logf("it keeps ending, so it starts again in %v", pause)
		until(pause, func() bool { return false })
	}
	until(time.Minute, func() bool { return !a.Linked || a.container.Exists(app.Online) })
	until(10*time.Second, func() bool {
		hosts, _ := os.ReadFile("/etc/hosts") // a missing file counts as empty
		return a.status.Started || !slices.ContainsFunc(a.Peers, func(peer string) bool {
			return !slices.Contains(strings.Fields(string(hosts)), peer)
		})
	})
	for _, earlier := range a.After {
		until(1<<62, func() bool { return app.ReadStatus(a.container, earlier).Started })
	}
}

// fillIn replaces the placeholders for values that are known only now, such as the pod's address.
func (a *agent) fillIn() {
	hostname, _ := os.Hostname() // there is always one
	a.Env = app.Merge([]string{"HOSTNAME=" + cmp.Or(a.Hostname, hostname)}, a.Env)
	own := network.OwnAddress()
	host := own
	if a.OwnNetwork {
		host = cmp.Or(network.Gateway(), own)
	}
	addresses := strings.NewReplacer(app.PodIP, own.String(), app.HostIP, host.String())
	for i := range a.Mounts {
		a.Mounts[i].SubPath = addresses.Replace(a.Mounts[i].SubPath)
	}
	for _, words := range [][]string{a.Argv, a.Env} {
		for i := range words {
			words[i] = addresses.Replace(words[i])
		}
	}
}

func (a *agent) run(ctx context.Context) (err error) {
	a.fillIn()
	for _, port := range a.Relays {
		if listener, err := network.Listen(port); err != nil {
			logf("the Service's port %d is not relayed: %v", port.Host, err)
		} else {
			go listener.Forward(func(fn func() error) error { return fn() })
		}
	}
	if a.box, err = start(a.App, a.console); err != nil {
		return err
	}
	defer a.box.close()
	hangUp, err := serve(app.Socket(a.Name), a.box.exec)
	if err != nil {
		return err
	}
	defer hangUp(time.Second)
	a.status.Running = true
	a.report()
	a.onStart()
	if err := a.hook(ctx, a.PostStart); err != nil && ctx.Err() == nil {
		a.stop(a.Grace)
		return fmt.Errorf("its postStart hook failed: %w", err)
	}
	return a.watch(ctx)
}

// watch follows the app and its probes until it has ended.
func (a *agent) watch(ctx context.Context) error {
	probing, cancel := context.WithCancel(ctx)
	defer cancel()
	events, settled := a.probe(probing), time.After(settle)
	passed := make(chan os.Signal, 8)
	signal.Notify(passed, unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGUSR1, unix.SIGUSR2, unix.SIGWINCH)
	defer signal.Stop(passed)
	up := func() {
		a.status.Started, a.status.Problem, a.status.Ready = true, "", a.status.Ready || a.Readiness == nil &&
			!a.HasHealthcheck()
	}
	for ; ; a.report() {
		select {
		case <-a.box.ended:
			return fault.Status(a.box.code)
		case <-ctx.Done():
			a.status.Ready = false
			a.report()
			a.stop(a.Grace)
			return nil
		case s := <-passed:
			a.box.signal(s)
		case s := <-a.fromClient:
			a.pass(s)
		case <-a.console.interrupts:
			a.killIfIgnored(unix.SIGINT)
		case <-settled:
			if a.Startup == nil && a.Role != app.Init {
				up()
			}
		case line := <-events:
			switch event, reason, _ := strings.Cut(line, " "); event {
			case app.ProbeStarted:
				up()
			case app.ProbeReady, app.ProbeNotReady:
				if ready := event == app.ProbeReady; a.status.Ready == ready && a.status.Unhealthy != ready &&
					a.Main != nil {
					continue
				}
				a.status.Ready, a.status.Unhealthy = event == app.ProbeReady, event == app.ProbeNotReady
				logf("%s", strings.TrimSuffix(event+": "+reason, ": "))
			case app.ProbeFailed:
				cancel()
				failed := a.Liveness
				if strings.HasPrefix(reason, "startup") {
					failed = a.Startup
				}
				logf("stopping it: its %s", reason)
				a.status.Ready = false
				a.report()
				a.stop(cmp.Or(failed.Grace, a.Grace))
				return errors.New("its " + reason)
			}
		}
	}
}

// probe starts sdme-probe if the app has probes, and returns its reports.
func (a *agent) probe(ctx context.Context) <-chan string {
	events := make(chan string)
	if a.HasHealthcheck() {
		go a.checkHealth(ctx, a.box, events)
	}
	if !a.HasProbes() {
		return events
	}
	go func() {
		// If the kernel kills it because memory ran out, it is started again.
		for ; ctx.Err() == nil; time.Sleep(time.Second) {
			cmd := exec.CommandContext(ctx, app.Runtime+"/sdme-probe", "watch", a.Name)
			cmd.Stderr = os.Stderr
			out, err := cmd.StdoutPipe()
			if err == nil {
				err = cmd.Start()
			}
			if err == nil {
				for lines := bufio.NewScanner(out); lines.Scan(); {
					events <- lines.Text()
				}
				err = cmd.Wait()
			}
			if err == nil || ctx.Err() != nil {
				return
			}
			logf("sdme-probe: %v", err)
		}
	}()
	return events
}

// hook runs a lifecycle hook, until it ends, ctx ends or the app exits.
func (a *agent) hook(ctx context.Context, action *app.Action) error {
	switch {
	case action == nil:
		return nil
	case action.HTTP != nil:
		request, _ := json.Marshal(action) // it was read from JSON
		cmd := exec.CommandContext(ctx, app.Runtime+"/sdme-probe", "once")
		cmd.Stdin, cmd.Stderr = strings.NewReader(string(request)), os.Stderr
		return cmd.Run()
	case action.Exec == nil:
		select {
		case <-time.After(action.Sleep):
		case <-ctx.Done():
		case <-a.box.ended:
		}
		return nil
	}
	return a.box.execUntil(ctx, action.Exec, [3]*os.File{os.Stdin, os.Stdout, os.Stderr})
}

// stop ends the app as Kubernetes does: the hook, the signal, and SIGKILL when the time is up.
func (a *agent) stop(grace time.Duration) {
	const lastChance = 2 * time.Second // after a hook that took all the time
	ctx, cancel := context.WithTimeout(context.Background(), grace)
	defer cancel()
	if err := a.hook(ctx, a.PreStop); err != nil {
		logf("its preStop hook failed: %v", err)
	}
	timeout := ctx.Done()
	if a.PreStop != nil && ctx.Err() != nil && grace > 0 {
		extra, cancel := context.WithTimeout(context.Background(), lastChance)
		defer cancel()
		timeout = extra.Done()
	}
	stopSignal, err := app.ParseSignal(a.StopSignal)
	if err != nil || a.Hasty && a.box.ignores(stopSignal) {
		stopSignal = unix.SIGKILL
	}
	a.box.signal(stopSignal)
	select {
	case <-a.box.ended:
	case <-timeout:
		logf("it has not stopped after %v, so it is killed", grace)
		a.box.signal(unix.SIGKILL)
		<-a.box.ended
	}
}
