package rootfs

import (
	"context"
	"errors"
	"os"
	"testing"

	"sdme/lib/datadir"
	"sdme/lib/layer"
	"sdme/lib/testkit"
)

// environment is a data directory in which the named containers are running.
type environment struct {
	dir     datadir.Dir
	files   layer.Files
	running []string
}

func (e *environment) Data() datadir.Dir                    { return e.dir }
func (e *environment) Files() *layer.Files                  { return &e.files }
func (e *environment) Prepare(dir string) error             { return os.MkdirAll(e.dir.Path(dir), 0o700) }
func (e *environment) Up(context.Context) ([]string, error) { return e.running, nil }

func store(t *testing.T, c Catalog, content string, commit bool) error {
	draft, err := c.Begin(t.Context(), "base", "test", true)
	if err != nil {
		return err
	}
	defer draft.Close()
	if testkit.WriteTree(t, draft.Dir(), map[string]string{"root/file": content}); !commit {
		return nil
	}
	return draft.Commit(t.Context(), draft.Dir()+"/root", Meta{Source: content})
}

func TestADraftIsInvisibleUntilItIsCommitted(t *testing.T) {
	c := NewCatalog(&environment{dir: datadir.Dir(t.TempDir())})
	testkit.Must(t, errors.Join(store(t, c, "first", true), store(t, c, "abandoned", false)))
	first := c.Handle("base")
	testkit.Equal(t, testkit.Content(c.Path("base")+"/file"), "first")
	testkit.Must(t, store(t, c, "second", true))
	meta, _ := c.Meta("base")
	testkit.Equal(t, meta.Source, "second")
	testkit.Contains(t, c.RemoveExact(t.Context(), first), "was replaced")
	testkit.Must(t, c.RemoveExact(t.Context(), c.Handle("base")))
	left, _ := os.ReadDir(c.dir())
	testkit.Equal(t, left, "[]")
}

func TestRemovalAndReplacementRefuseTheSameUsers(t *testing.T) {
	for _, user := range []string{"state/user", "vms/user/state", "replaced/user/state.replaced"} {
		dir := testkit.TempTree(t, map[string]string{"fs/base/file": "kept", user: "NAME=user\nROOTFS=base\n"})
		c := NewCatalog(&environment{dir: datadir.Dir(dir)})
		testkit.Contains(t, store(t, c, "new", true), "user")
		testkit.Contains(t, c.RemoveExact(t.Context(), c.Handle("base")), "user")
		testkit.Equal(t, testkit.Content(c.Path("base")+"/file"), "kept")
	}
}

func TestOnlyARunningContainerBlocksAChangeInPlace(t *testing.T) {
	env := &environment{
		dir: datadir.Dir(testkit.TempTree(t, map[string]string{"state/web": "NAME=web\nROOTFS=base\n"})),
	}
	testkit.Must(t, NewCatalog(env).CheckUnmounted(t.Context(), "base"))
	env.running = []string{"web"}
	testkit.Contains(t, NewCatalog(env).CheckUnmounted(t.Context(), "base"), "mounted under web")
}
