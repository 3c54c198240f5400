// Package release reads and writes the file in which sdme-upgrade records the latest release for the
// other tools.
package release

import (
	"cmp"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"sdme/lib/config"
	"sdme/lib/toolset"
	"sdme/lib/txn"
)

// CheckFlag makes sdme-upgrade refresh that file, and print nothing.
const CheckFlag = "--background"

// Check is the result of the last update check. Latest is empty if that check failed.
type Check struct {
	At     int64  `json:"checked_at"`
	By     string `json:"checked_version"`
	Latest string `json:"latest_version,omitempty"`
}

func path(cfg *config.Config) string { return filepath.Join(cfg.Datadir, "update-check.json") }

// Last reads the last check. It returns the zero value if there has been none.
func Last(cfg *config.Config) (c Check) {
	if data, err := os.ReadFile(path(cfg)); err != nil || json.Unmarshal(data, &c) != nil {
		return Check{}
	}
	return c
}

// Record stores the result of a check, with the current time.
func Record(cfg *config.Config, latest string) error {
	data, err := json.Marshal(Check{time.Now().Unix(), toolset.Version, latest})
	if err != nil {
		return err
	}
	if err := os.MkdirAll(cfg.Datadir, 0o700); err != nil {
		return err
	}
	return txn.WriteFile(path(cfg), data, 0o644)
}

// Watched reports whether the settings and the environment allow the check.
func Watched(cfg *config.Config) bool {
	return cfg.Update.Enabled && cfg.Update.VersionURL != "" && os.Getenv("SDME_UPDATE_CHECK") != "0"
}

// Due reports whether it is time for another check.
func (c Check) Due(cfg *config.Config) bool {
	age := time.Since(time.Unix(c.At, 0))
	return age < 0 || age >= cfg.Update.Interval
}

// StartCheck starts a check in the background, and does not wait for it.
func StartCheck(cfg *config.Config) {
	tool, ok := toolset.Find("upgrade")
	if null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0); ok && err == nil {
		defer null.Close()
		_, _ = os.StartProcess(tool, []string{tool, CheckFlag, "--config", cfg.Path}, // the next command tries again
			&os.ProcAttr{Dir: "/", Files: []*os.File{null, null, null}, Sys: &syscall.SysProcAttr{Setsid: true}})
	}
}

// Compare orders versions such as 1.10.0 and 1.10.0-rc1, the latter first.
func Compare(a, b string) int {
	split := func(version string) (numbers [3]int, suffix string) {
		version, suffix, _ = strings.Cut(version, "-")
		for i, part := range strings.SplitN(version, ".", 3) {
			numbers[i], _ = strconv.Atoi(part)
		}
		return numbers, cmp.Or(suffix, "~")
	}
	x, xSuffix := split(a)
	y, ySuffix := split(b)
	return cmp.Or(slices.Compare(x[:], y[:]), strings.Compare(xSuffix, ySuffix))
}
