package datadir

import (
	"errors"
	"os"
	"testing"

	"sdme/lib/testkit"
)

func TestWhichContainersExist(t *testing.T) {
	d := Dir(testkit.TempTree(t, map[string]string{
		"state/whole": "", "containers/whole/upper/": "",
		"state/lost-dir": "", "containers/lost-state/upper/": "",
		"containers/half-made/" + PendingState: "", "containers/.x.create-txn-1/": "",
		"state/moving": "", "replaced/moving/" + ReplacedState: "", "replaced/half-deleted/upper/": "",
	}))
	names, err := d.Containers()
	testkit.Must(t, err)
	testkit.Equal(t, names, "[lost-dir lost-state whole]")
	names, err = d.ReplacedContainers()
	testkit.Must(t, err)
	testkit.Equal(t, names, "[moving]")
}

func TestAHandleDoesNotNameASuccessor(t *testing.T) {
	d := Dir(testkit.TempTree(t, map[string]string{"vms/a/": "", "vms/b/": ""}))
	handle, early := NewHandle("a", d.VM("a")), NewHandle("c", d.VM("c"))
	testkit.Must(t, handle.Check())
	testkit.Must(t, errors.Join(os.Rename(d.VM("a"), d.VM("c")), os.Rename(d.VM("b"), d.VM("a"))))
	testkit.Contains(t, handle.Check(), `"a" was replaced`)
	testkit.Contains(t, early.Check(), `"c" was replaced`)
}
