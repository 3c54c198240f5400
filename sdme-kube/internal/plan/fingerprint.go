package plan

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// releasedFields lists, for each struct that has gained or may gain fields, those that release
// 0.1.0 hashed, in its order. These lists never change.
var releasedFields = map[string]string{
	"Spec": "Name Created MachineID Rootfs Submounts Ephemeral Enabled Restart KeepTmp OpaqueDirs Masked Binds " +
		"Env LogLevel Private Veth Bridge Zone Pod Ports Memory CPUs CPUWeight Disk Userns IDs Chown Nested AddCaps " +
		"DropCaps NoNewPrivileges ReadOnly SyscallFilter AppArmorProfile App AppBase AppPod Kube KubeApps KubeImages " +
		"KubeHash KubeUses HasProbes Aliases Tmpfs Grace Workload KeepVolumes",
	"Workload": "Apps Files Folders Hosts",
	"App": "Name Image Argv Env Secret Dir User Groups Hostname Ports Volumes Mounts Journal Role After Restart " +
		"StopSignal Grace Hasty PostStart PreStop Startup Liveness Readiness Capabilities Dropped NoNewPrivileges " +
		"ReadOnly NoSeccomp NeverRoot AppArmorProfile Memory MemoryLow MilliCPUs CPUWeight OwnNetwork Linked InPod " +
		"Peers Relays",
	"Bind":    "Host Container ReadOnly",
	"Port":    "Address Protocol Host Container",
	"Range":   "Base Count",
	"File":    "Path Content Mode GID",
	"Mount":   "Source SubPath Target ReadOnly File Group",
	"Action":  "Exec HTTP TCP GRPC Sleep",
	"Address": "Host Port Service",
	"HTTP":    "Host Port Service Scheme Path Headers",
	"Probe":   "Exec HTTP TCP GRPC Sleep Delay Period Timeout Successes Failures Grace",
}

// fingerprint is the hash by which apply recognizes an unchanged pod. It is the SHA-256 of the
// values as JSON, in which a field that was added after release 0.1.0 appears only if it is set.
// So an upgrade of sdme replaces no pod, and a manifest that starts to use a new feature does.
func fingerprint(values ...any) (string, error) {
	data, err := json.Marshal(stable(reflect.ValueOf(values)))
	return fmt.Sprintf("%x", sha256.Sum256(data)), err
}

// stable returns a value that encodes as v does, except for the fields of its structs.
func stable(v reflect.Value) any {
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		if !v.IsNil() {
			return stable(v.Elem())
		}
	case reflect.Slice:
		if v.Len() > 0 && v.Type().Elem().Kind() != reflect.Uint8 {
			items := make([]any, v.Len())
			for i := range items {
				items[i] = stable(v.Index(i))
			}
			return items
		}
	case reflect.Map:
		if v.Len() > 0 {
			items := map[string]any{}
			for key, item := range v.Seq2() {
				items[fmt.Sprint(key)] = stable(item)
			}
			return items
		}
	case reflect.Struct:
		if released, known := releasedFields[v.Type().Name()]; known {
			return object{v, strings.Fields(released)}
		}
	}
	return v.Interface()
}

// object is a struct that encodes with its released fields first.
type object struct {
	value    reflect.Value
	released []string
}

func (o object) MarshalJSON() ([]byte, error) {
	var added []string
	for _, field := range reflect.VisibleFields(o.value.Type()) {
		if field.IsExported() && !field.Anonymous && !slices.Contains(o.released, field.Name) {
			added = append(added, field.Name)
		}
	}
	slices.Sort(added)
	var members [][]byte
	for i, name := range slices.Concat(o.released, added) {
		field, _ := o.value.Type().FieldByName(name)
		value := o.value.FieldByName(name)
		empty := value.IsZero() || (value.Kind() == reflect.Slice || value.Kind() == reflect.Map) && value.Len() == 0
		if empty && (i >= len(o.released) || strings.Contains(field.Tag.Get("json"), "omitempty")) {
			continue
		}
		data, err := json.Marshal(stable(value))
		if err != nil {
			return nil, err
		}
		members = append(members, fmt.Appendf(nil, "%q:%s", name, data))
	}
	return fmt.Appendf(nil, "{%s}", bytes.Join(members, []byte(","))), nil
}
