package appwait

import (
	"testing"
	"time"

	"sdme/lib/config"
	"sdme/lib/host"
	"sdme/lib/spec"
	"sdme/lib/testkit"
)

func TestAStoppedContainerEndsTheWaitAtOnce(t *testing.T) {
	cfg := &config.Config{Datadir: t.TempDir()}
	apps := Apps{Spec: &spec.Spec{Name: "box"}, Config: cfg, Host: host.New(cfg)}
	apps.Host.Embedded = true
	testkit.Must(t, apps.Await(t.Context(), time.Hour))
	apps.App = "web"
	testkit.Contains(t, apps.Await(t.Context(), time.Hour), `"box" stopped before its apps had started`)
}
