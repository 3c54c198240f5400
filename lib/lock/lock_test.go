package lock

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"sdme/lib/testkit"
)

func TestSharedLocksExcludeOnlyAnExclusiveOne(t *testing.T) {
	locks := In(t.TempDir())
	var readers Set
	testkit.Must(t, readers.Add(locks.Try("things", "a", Shared)))
	testkit.Must(t, readers.Add(locks.Try("things", "a", Shared)))
	_, err := locks.Try("things", "a", Exclusive)
	testkit.Equal(t, errors.Is(err, ErrBusy), true)
	testkit.Equal(t, locks.Held("things"), "[a]")
	readers.Release()
	testkit.Equal(t, testkit.Content(locks.path("things", "a")), "(missing)")
	testkit.Equal(t, locks.Held("things"), "[]")
}

func TestTakeNamesTheHolder(t *testing.T) {
	locks := In(t.TempDir())
	held, err := locks.Try("things", "a", Exclusive)
	testkit.Must(t, err)
	defer held.Release()
	_, err = locks.Take(t.Context(), "things", "a", Shared)
	testkit.Contains(t, err, fmt.Sprintf(`"a" is in use by PID %d`, os.Getpid()))
	testkit.Equal(t, describe("/bin/sdme\x00-e\x00TOKEN=hunter2\x00"), "sdme -e TOKEN=...")
}

// The last holder removes the lock file, which must never let two holders in at once.
func TestExclusionSurvivesTheRemovalOfTheFile(t *testing.T) {
	locks := In(t.TempDir())
	var inside atomic.Int32
	var workers sync.WaitGroup
	for range 8 {
		workers.Go(func() {
			for range 50 {
				held, err := locks.Wait(t.Context(), "things", "a", Exclusive)
				if n := inside.Add(1); err != nil || n != 1 {
					t.Errorf("%d holders, error %v", n, err)
				}
				runtime.Gosched()
				inside.Add(-1)
				held.Release()
			}
		})
	}
	workers.Wait()
}

func TestAwaitReleaseWaitsForTheHolder(t *testing.T) {
	locks := In(t.TempDir())
	held, err := locks.Try("things", "a", Exclusive)
	testkit.Must(t, err)
	brief, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	testkit.Equal(t, locks.AwaitRelease(brief, "things", "a"), context.DeadlineExceeded)
	go held.Release()
	testkit.Must(t, locks.AwaitRelease(t.Context(), "things", "a"))
}
