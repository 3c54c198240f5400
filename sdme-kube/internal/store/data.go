// Package store keeps what pods are made from: secrets and config maps.
package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/state"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/txn"
	"sdme/sdme-kube/internal/manifest"
)

// Data is the store of secrets or of config maps. Each is a directory KINDs/NAME, with a file in data/
// for each key.
type Data struct {
	Env  *cli.Env
	Kind string
}

// ErrNotFound is wrapped by the error for a secret or config map that does not exist.
var ErrNotFound = errors.New("there is no")

func (d Data) dir(name string) string { return filepath.Join(d.Env.Config.Datadir, d.Kind+"s", name) }

func (d Data) lock(ctx context.Context, name string, mode lock.Mode) (*lock.Lock, error) {
	if err := manifest.CheckName(name); err != nil {
		return nil, fault.Usagef("%w", err)
	}
	return lock.In(d.Env.Config.Datadir).Wait(ctx, d.Kind+"s", name, mode)
}

// Names lists the names in order.
func (d Data) Names() (names []string, err error) {
	entries, err := os.ReadDir(d.dir(""))
	for _, entry := range entries {
		if manifest.CheckName(entry.Name()) == nil {
			names = append(names, entry.Name())
		}
	}
	if tree.Absent(err) {
		err = nil
	}
	return names, err
}

// Get reads a secret or config map. It needs no lock, because the directory is opened once, and is
// only ever replaced as a whole.
func (d Data) Get(name string) (values map[string][]byte, created time.Time, err error) {
	missing := fault.Errorf("%w %s named %q", ErrNotFound, d.Kind, name).
		Hint("make it: sdme kube %s create %s --from-literal KEY=VALUE", d.Kind, name)
	if manifest.CheckName(name) != nil {
		return nil, created, missing
	}
	root, err := tree.OpenRoot(d.dir(name))
	if tree.Absent(err) {
		return nil, created, missing
	} else if err != nil {
		return nil, created, err
	}
	defer root.Close()
	var seconds int64
	if _, err := state.Read(root.Path()+"/state", state.Int("CREATED", &seconds)); err != nil {
		return nil, created, fmt.Errorf("the %s %s: %w", d.Kind, name, err)
	}
	keys, err := root.ReadDir("/data")
	values = map[string][]byte{}
	for _, key := range keys {
		if err == nil {
			values[key], err = root.ReadFile("/data/"+key, text.MaxFile)
		}
	}
	return values, time.Unix(seconds, 0), err
}

// Change says what Put would do: created, changed or unchanged.
func (d Data) Change(name string, values map[string][]byte) string {
	switch old, _, err := d.Get(name); {
	case errors.Is(err, ErrNotFound):
		return "created"
	case err == nil && maps.EqualFunc(old, values, bytes.Equal):
		return "unchanged"
	}
	return "changed"
}

// Put stores a secret or config map, and returns "created", "changed" or "unchanged".
func (d Data) Put(ctx context.Context, name string, values map[string][]byte, replace bool) (string, error) {
	held, err := d.lock(ctx, name, lock.Exclusive)
	if err != nil {
		return "", err
	}
	defer held.Release()
	change := d.Change(name, values)
	if change != "created" && !replace {
		return "", fault.Errorf("the %s %q already exists", d.Kind, name).
			Hint("remove it first: sdme kube %s rm %s", d.Kind, name)
	} else if change == "unchanged" {
		return change, nil
	}
	if err := d.Env.Containers.Prepare(d.Kind + "s"); err != nil {
		return "", err
	}
	staged, err := txn.Begin(d.dir(name), "create")
	if err != nil {
		return "", err
	}
	defer staged.Abort()
	dir, now := filepath.Join(staged.Path, "new"), time.Now().Unix()
	err = os.MkdirAll(dir+"/data", 0o700)
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if err == nil {
			err = txn.WriteFile(filepath.Join(dir, "data", key), values[key], 0o600)
		}
	}
	if err != nil {
		return "", err
	}
	if err = (state.File{}).Write(dir+"/state", state.Int("CREATED", &now)); err != nil {
		return "", err
	}
	return change, staged.Place(dir)
}

// Remove deletes a secret or config map. Pods that use it keep their copy.
func (d Data) Remove(ctx context.Context, name string) error {
	held, err := d.lock(ctx, name, lock.Exclusive)
	if err != nil && !errors.Is(err, lock.ErrNoRoom) {
		return err
	}
	defer held.Release()
	if _, _, err := d.Get(name); errors.Is(err, ErrNotFound) {
		return fault.Errorf("%w", err).Hint("list them with: sdme kube %s ls", d.Kind)
	}
	return txn.Discard(d.dir(name))
}
