package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"

	"sdme/lib/cli"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/imagestore"
	"sdme/lib/launch"
	"sdme/lib/lock"
	"sdme/lib/spec"
	"sdme/lib/text"
	"sdme/lib/txn"
	"sdme/sdme-kube/internal/manifest"
	"sdme/sdme-kube/internal/plan"
	"sdme/sdme-kube/internal/store"
)

type applyOptions struct {
	launch.Options
	files                  []string
	start, dryRun, noCache bool
}

func applyVerb() cli.Verb {
	opts := applyOptions{start: true}
	return cli.Verb{
		Name: "apply", Summary: "Create or update the pods of a manifest, and start them",
		Usage: "-f FILE|DIR|- [OPTIONS]", Rootless: true, AllowsBadConfig: true,
		About: `
Returns when every app has started. A pod that matches the manifest is left
alone. A pod that differs is replaced once its new images are pulled. If the new
version does not start, the old one is put back. Claims keep their data
throughout.`,
		Examples: `
sudo sdme kube apply -f app.yaml
sudo sdme kube apply -f manifests/ --base-fs debian --hardened
sdme kube apply -f app.yaml --dry-run`,
		Flags: opts.register, Run: opts.run,
	}
}

func createVerb() cli.Verb {
	var opts applyOptions
	return cli.Verb{
		Name: "create", Summary: "Create the pods of a manifest without starting them",
		Usage: "-f FILE|DIR|- [OPTIONS]", Rootless: true, AllowsBadConfig: true,
		Examples: "sudo sdme kube create -f app.yaml", Flags: opts.register, Run: opts.run,
	}
}

func registerFiles(f *cli.Flags, files *[]string) {
	f.Strings(files, "f, file", "read the manifest from `FILE`, from a directory of files, or with - from stdin")
}

func (o *applyOptions) register(f *cli.Flags) {
	registerFiles(f, &o.files)
	f.String(&o.Spec.Rootfs, "base-fs",
		"run the apps on the root filesystem `FS` (default: default_base_fs, or a clone of the host)")
	f.Seconds(&o.Boot.Timeout, "t, timeout", "wait `SECS` for the apps (default: boot_timeout)")
	f.Bool(&o.noCache, "no-cache", "ask the registry for each tag's current image")
	f.Bool(&o.dryRun, "dry-run", "show the plan and change nothing; this does not need root")
	f.Bool(&o.Spec.Enabled, "enable", "start the pods whenever the host boots")
	launch.RegisterDisk(f, &o.Spec.Limits)
	o.RegisterMasks(f)
	o.RegisterLogLevel(f)
	o.RegisterConfinement(f, "its own")
	f.String(&o.Spec.Pod, "oci-pod", "the same as --pod `POD`")
}

func (o *applyOptions) run(ctx context.Context, env *cli.Env, _ []string) error {
	if len(o.files) == 0 {
		return fault.Usagef("give a manifest with -f")
	}
	if !o.dryRun || os.Geteuid() == 0 {
		if err := cli.NeedRoot(); err != nil {
			return err
		}
		if err := env.ConfigError; err != nil {
			return err
		}
	}
	m, err := manifest.Read(o.files...)
	if err != nil {
		return err
	} else if len(m.Pods) > 1 && len(o.Spec.Ports) > 0 {
		return fault.Usagef("-p is for a manifest with one pod").Hint("give hostPort in the manifest")
	}
	// This first plan reports every error in the manifest before anything is pulled.
	pods, err := o.plan(ctx, env, m, &imagestore.Store{Config: env.Config, Offline: true})
	for _, warning := range m.Warnings {
		env.Warnf("%s", warning)
	}
	if err != nil {
		return err
	} else if o.dryRun {
		return describe(env, m, pods)
	}
	release, err := lockPods(ctx, env, m)
	if err != nil {
		return err
	}
	defer release()
	for _, pod := range pods {
		if err := env.Containers.RestoreInterrupted(ctx, pod.Spec.Name); err != nil {
			return err
		}
		if err := o.checkName(env, pod.Spec.Name); err != nil {
			return err
		}
	}
	if base := cmp.Or(o.Spec.Rootfs, env.Config.DefaultBaseFS); base != "" {
		held, err := env.Catalog.LockBase(ctx, base)
		if err != nil {
			return err
		}
		defer held.Release()
	}
	images := &imagestore.Store{Config: env.Config, Notes: env, Pulling: env.Progressf, Fresh: o.noCache}
	defer images.Close()
	if pods, err = o.plan(ctx, env, m, images); err != nil {
		return err
	}
	if err := provide(ctx, env, m, pods); err != nil {
		return err
	}
	return o.rollOut(ctx, env, pods)
}

// lockPods keeps two applies of one pod apart.
func lockPods(ctx context.Context, env *cli.Env, m *manifest.Manifest) (release func(), err error) {
	var held []*lock.Lock
	release = func() {
		for _, l := range held {
			l.Release()
		}
	}
	for _, pod := range m.Pods {
		l, err := env.Containers.Data().Locks().Take(ctx, datadir.LockKube, pod.Name, lock.Exclusive)
		if err != nil {
			release()
			return nil, err
		}
		held = append(held, l)
	}
	return release, nil
}

func (o *applyOptions) checkName(env *cli.Env, name string) error {
	switch old, err := env.Containers.Get(name); {
	case err != nil:
		return nil
	case old.Unreadable != nil:
		return old.Damage()
	case !old.Kube:
		return fault.Errorf("%q is the name of a container that is no Kubernetes pod", name).
			Hint("rename the pod, or run: sdme rm %s", name)
	case !o.start:
		return fault.Errorf("the pod %q already exists", name).Hint("update it with: sdme kube apply")
	}
	return nil
}

func (o *applyOptions) plan(
	ctx context.Context, env *cli.Env, m *manifest.Manifest, images *imagestore.Store,
) ([]*plan.Pod, error) {
	world := plan.World{
		Template: o.Spec, ClaimDir: env.Containers.VolumesDir, ImageDir: env.Containers.Data().ImageRoot,
		Complete: func(settings *spec.Spec) error { return o.Complete(env, settings) },
		Image: func(reference, policy string, logins []string) (imagestore.Image, error) {
			img, err := images.Get(ctx, reference, imagestore.Policy(policy), logins)
			if errors.Is(err, imagestore.ErrNotPulled) {
				err = fault.Errorf("%w, and its imagePullPolicy is Never", err).Hint("apply it once with IfNotPresent")
			}
			return img, err
		},
		Data: func(kind, name string) (map[string][]byte, error) {
			values, _, err := store.Data{Env: env, Kind: kind}.Get(name)
			if o.dryRun && os.Geteuid() != 0 && err != nil {
				return nil, nil // only root can read it
			}
			return values, err
		},
	}
	world.Template.Rootfs = cmp.Or(o.Spec.Rootfs, env.Config.DefaultBaseFS)
	world.Node, _ = os.Hostname() // there is always one
	// A manifest keeps its zone when it gains a pod.
	for _, pod := range m.Pods {
		world.Zone = cmp.Or(world.Zone, pod.Name)
		if old, err := env.Containers.Get(pod.Name); err == nil && old.Kube && old.Zone != "" &&
			slices.ContainsFunc(m.Pods, func(p *manifest.Pod) bool { return p.Name == old.Zone }) {
			world.Zone = old.Zone
		}
	}
	return plan.Pods(m, world)
}

func describe(env *cli.Env, m *manifest.Manifest, pods []*plan.Pod) error {
	would := func(change string) string {
		if os.Geteuid() != 0 {
			return "would be applied"
		}
		return "would be " + change
	}
	for _, d := range m.Data {
		fmt.Printf("%s/%s %s, with %s\n", d.Kind, d.Name, would(store.Data{Env: env, Kind: d.Kind}.Change(d.Name,
			d.Values)), cmp.Or(text.And(slices.Sorted(maps.Keys(d.Values))), "no keys"))
	}
	for _, claim := range m.Claims {
		_, err := os.Stat(env.Containers.VolumesDir(claim))
		fmt.Printf("claim/%s %s\n", claim, would(map[bool]string{true: "unchanged", false: "created"}[err == nil]))
	}
	for _, pod := range pods {
		old, _ := env.Containers.Get(pod.Spec.Name) // if there is none, the pod is new
		fmt.Printf("pod/%s %s\n", pod.Spec.Name, would(change(old, pod)))
		pod.Describe(os.Stdout)
	}
	return nil
}

// provide creates the host paths, secrets, config maps and claims that the pods need.
func provide(ctx context.Context, env *cli.Env, m *manifest.Manifest, pods []*plan.Pod) error {
	claims := slices.Clone(m.Claims)
	for _, pod := range pods {
		claims = append(claims, pod.Claims...)
		for _, path := range pod.HostPaths {
			if err := path.Prepare(); err != nil {
				return err
			}
		}
	}
	for _, d := range m.Data {
		change, err := store.Data{Env: env, Kind: d.Kind}.Put(ctx, d.Name, d.Values, true)
		if err != nil {
			return err
		}
		fmt.Printf("%s/%s %s\n", d.Kind, d.Name, change)
	}
	for _, claim := range slices.Compact(slices.Sorted(slices.Values(claims))) {
		change, err := "unchanged", env.Containers.Prepare("volumes")
		if backing, bound := m.Backings[claim]; bound && err == nil {
			change, err = linkClaim(env, claim, backing)
		} else if _, missing := os.Lstat(env.Containers.VolumesDir(claim)); err == nil && errors.Is(missing,
			fs.ErrNotExist) {
			change, err = "created", makeClaim(env.Containers.VolumesDir(claim))
		}
		if err != nil {
			return err
		}
		fmt.Printf("claim/%s %s\n", claim, change)
	}
	return nil
}

// linkClaim makes a claim a symlink to its PersistentVolume, where the pods of other manifests find it.
func linkClaim(env *cli.Env, claim string, backing manifest.Backing) (change string, err error) {
	if err := plan.BackingOf(backing).Prepare(); err != nil {
		return "", err
	}
	dir, change := env.Containers.VolumesDir(claim), "created"
	if target, _ := os.Readlink(dir); target == backing.Path {
		return "unchanged", nil
	} else if datadir.Exists(dir) {
		if change = "changed"; os.Remove(dir) != nil { // which removes only a link or an empty directory
			env.Warnf("the claim %s has data in %s, which is kept; the pods of this manifest get %s instead", claim,
				dir, backing.Path)
			return change, nil
		}
	}
	return change, os.Symlink(backing.Path, dir)
}

// makeClaim creates a directory that an app can write to, whichever user it is.
func makeClaim(dir string) error {
	staged, err := txn.Begin(dir, "claim")
	if err != nil {
		return err
	}
	defer staged.Abort()
	if err := staged.File.Chmod(0o777); err != nil {
		return err
	}
	if err := staged.File.Sync(); err != nil {
		return err
	}
	return staged.Rename()
}
