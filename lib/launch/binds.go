package launch

import (
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/spec"
	"sdme/lib/text"
)

// NoteBinds tells the user which paths a copy of the container's layers leaves out. The predicate
// completes the sentence "binds and volumes ...".
func NoteBinds(env *cli.Env, c *container.Container, predicate string) {
	var points []string
	for _, bind := range c.AllBinds() {
		points = append(points, text.Printable(bind.Container))
	}
	if len(points) > 0 {
		env.Notef("binds and volumes %s: %s", predicate, text.And(points))
	}
}

// RegisterBinds declares --bind.
func RegisterBinds(f *cli.Flags, binds *[]spec.Bind) {
	f.Func("b, bind", "bind a host path into the container, as `HOST:CONT[:ro]`", func(value string) error {
		bind, err := spec.ParseBind(value)
		*binds = append(*binds, bind)
		return err
	})
}
