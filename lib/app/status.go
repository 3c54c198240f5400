package app

import (
	"encoding/json"
	"os"

	"sdme/lib/tree"
)

// Dir is the directory in the container that has an app's status and its agent's socket.
// The app cannot reach it.
func Dir(name string) string { return "/run/sdme-oci/" + name }

// Status is what an agent reports about its app. The zero value means that the app has not started
// yet.
type Status struct {
	Running, Ready bool
	// Started stays true once the app has started, or has exited successfully.
	Started bool
	// Problem says why the app last exited. It is empty if that was a success, or if the app has
	// started again since.
	Problem string
	// Endings counts how many times in a row the app has exited without being asked to.
	Endings int
	// Failures counts how often it has failed. Finished says that it will not run again.
	Failures int  `json:",omitempty"`
	Finished bool `json:",omitempty"`
	// Unhealthy says that its HEALTHCHECK has failed as often as that allows.
	Unhealthy bool `json:",omitempty"`
}

// ReadStatus reads an app's status in a container's root.
func ReadStatus(root *tree.Root, name string) (s Status) {
	if data, err := root.ReadFile(Dir(name)+"/status", 64<<10); err == nil && json.Unmarshal(data, &s) != nil {
		return Status{}
	}
	return s
}

// Write stores an app's status. The agent calls it.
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

// sdme-probe reports these to the agent, one on each line, followed by a space and the reason.
const (
	ProbeStarted  = "started"
	ProbeReady    = "ready"
	ProbeNotReady = "not-ready"
	ProbeFailed   = "failed"
)
