package netsetup

import (
	"errors"
	"net"
	"testing"

	"sdme/lib/network"
	"sdme/lib/spec"
	"sdme/lib/testkit"
)

func TestAMissingBridgeIsReportedBeforeTheStart(t *testing.T) {
	n := Network{Spec: &spec.Spec{Name: "box", Network: spec.Network{Bridge: "no-such-bridge"}}}
	testkit.Contains(t, n.Prepare(t.Context(), nil), "the host has no bridge no-such-bridge")
}

func TestATakenPortFailsBeforeTheUnitIsReady(t *testing.T) {
	taken, err := net.Listen("tcp4", "127.0.0.1:0")
	testkit.Must(t, err)
	defer taken.Close()
	port, err := network.ParsePort(taken.Addr().String() + ":80")
	testkit.Must(t, err)
	n := Network{Spec: &spec.Spec{Name: "box", Network: spec.Network{Ports: []network.Port{port}}}}
	testkit.Contains(t, n.ForwardPorts(t.Context(), t.TempDir()+"/socket", nil, func() error {
		return errors.New("it reported ready")
	}), "is taken")
}
