package app

import (
	"encoding/json"
	"os"

	"sdme/lib/tree"
)

// Dir is the folder in the container that has an app's status and its agent's socket.
// The app cannot reach it.
func Dir(name string) string { return "/run/sdme-oci/" + name }

// Status is what an agent says of its app. The zero value is one that has yet to start.
type Status struct {
	Running, Ready bool
	// Started stays true once the app has come up, or has ended well.
	Started bool
	// Problem is why it last ended, unless that was well or it has come up since.
	Problem string
	// Endings counts those in a row that nobody asked for.
	Endings int
}

// ReadStatus reads an app's status in a container's root.
func ReadStatus(root *tree.Root, name string) (s Status) {
	if data, err := root.ReadFile(Dir(name)+"/status", 64<<10); err == nil && json.Unmarshal(data, &s) != nil {
		return Status{}
	}
	return s
}

// Write is for the agent.
func (s Status) Write(name string) error {
	data, err := json.Marshal(s)
	if err == nil {
		err = os.WriteFile(Dir(name)+"/status.new", data, 0o600)
	}
	if err != nil {
		return err
	}
	return os.Rename(Dir(name)+"/status.new", Dir(name)+"/status")
}

// What sdme-probe tells the agent, a line each, with the reason after a blank.
const (
	ProbeStarted  = "started"
	ProbeReady    = "ready"
	ProbeNotReady = "not-ready"
	ProbeFailed   = "failed"
)
