package host

import (
	"context"
	"os"
	"strconv"
	"strings"
)

// Machine is a running container as systemd-machined has it on record.
type Machine struct {
	Unit string
	// Leader is the container's PID 1, as the service manager numbers it.
	Leader int
}

// Machine looks a name up in machined's runtime files, as systemd's own clients
// do. That costs no round trip, and works while machined is not running.
func (h *Host) Machine(ctx context.Context, name string) (m Machine, ok bool) {
	if h.Attach(ctx) != nil {
		return m, false
	}
	record, err := os.ReadFile(h.Path("/run/systemd/machines/" + name))
	for line := range strings.Lines(string(record)) {
		switch key, value, _ := strings.Cut(strings.TrimSpace(line), "="); key {
		case "SCOPE":
			m.Unit = strings.Trim(value, `"`)
		case "LEADER":
			m.Leader, _ = strconv.Atoi(value) // 0 names no process
		}
	}
	return m, err == nil
}
