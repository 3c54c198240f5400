package manifest

import (
	"fmt"
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestQuantities(t *testing.T) {
	for spelled, want := range map[string]Quantity{
		"128Mi": 128 << 20 * 1000, "1G": 1e12, "1e9": 1e12, "500m": 500, "0.5": 500, "2": 2000, ".5Ki": 512000,
		"1k": 1e6, "1n": 1, "100.": 1e5,
		"1MB": -1, "-1": -1, "1e99": -1, "": -1, "1mi": -1,
	} {
		if got, err := ParseQuantity(spelled); (err != nil) != (want < 0) || err == nil && got != want {
			t.Errorf("%q is %d (%v), want %d", spelled, got, err, want)
		}
	}
}

const head = "kind: Pod\nmetadata: {name: p}\nspec:\n  containers:\n  - name: c\n"

func bomb() string {
	yaml := "x-0: &a0 [x, x]\n"
	for i := range 40 {
		yaml += fmt.Sprintf("x-%d: &a%[1]d [*a%d, *a%[2]d]\n", i+1, i)
	}
	return yaml
}

var complaints = map[string]string{
	head + "    imgae: x": "f:6: spec.containers[0].imgae: there is no such " +
		"field; did you mean image?",
	head + "    command: sleep 1": "f:6: spec.containers[0].command: this must be a list",
	head + "    args: [a: b]": "f:6: spec.containers[0].args[0]: this must be " +
		"a single value",
	head + "    name: d":                                     `f:6: spec.containers[0]: "name" is given twice`,
	head + "    imagePullPolicy: always":                     "takes Always or IfNotPresent or Never here",
	head + "    resources: {limits: {memory: 1GB}}":          "resources.limits.memory: \"1GB\" is not a quantity",
	head + "  runtimeClassName: gvisor":                      "f:6: spec.runtimeClassName: sdme cannot honour this",
	head + "  volumes: [{name: v, nfs: {path: /}}]":          "spec.volumes[0].nfs: sdme cannot honour this",
	head + "  hostPID: true":                                 "warned f:6: spec.hostPID: ignored",
	head + "\timage: x":                                      "f:6: this line is indented with a tab",
	"```yaml\n" + head + "```":                               "f:1: this is a Markdown fence",
	"apiVersion:\u00a0v1\n" + head:                           "f:1: this line has a no-break space",
	head + "\u00a0\u00a0\u00a0\u00a0image: x\n    args: []":  "f:6: this line has a no-break space",
	"{\n// a pod\n\"kind\": \"Pod\",\n\"a\": 1}":             "f:2: this is not a comment",
	head + "    {{- if .Values.x }}\n    image: x":           "f:6: this is a template",
	head + "    image: 'x":                                   "f:6: found unexpected end of stream",
	head + "---\n" + head:                                    "f:8: metadata.name: a pod is named p at f:2 too",
	"kind: Deploymnet":                                       "did you mean Deployment?",
	"kind: Endpoints\nmetadata: {name: x}":                   "warned f:1: Endpoints x is skipped",
	"a: b":                                                   "has no kind",
	"kind: Secret\nmetadata: {name: s}\ndata: {k: hunter2!}": "f:3: data: the value of k is not base64",
	"kind: ConfigMap\nmetadata: {name: s}\ndata: {../k: v}":  "is not a key",
	"kind: ConfigMap\nmetadata: {name: ../s}":                "is not a name",
	bomb():       "far larger than any real manifest",
	"a: &a [*a]": "far larger than any real manifest",
	strings.Repeat("[", 200) + strings.Repeat("]", 200): "far larger than any real manifest",
	"---\n# none\n---\n" + strings.Replace(head, "{name: p}", "{name: p, creationTimestamp: null}", 1) +
		"    resources: {}\n    tty: false\nstatus: {phase: x}\n---\n": "" +
		"fine",
}

func TestComplaints(t *testing.T) {
	for yaml, want := range complaints {
		var m Manifest
		got := "fine"
		if err := m.Parse("f", yaml); err != nil {
			got = err.Error()
		} else if len(m.Warnings) > 0 {
			got = "warned " + m.Warnings[0]
		}
		if !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("%.200s\ngives %s\nwant  %s", yaml, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for yaml := range complaints {
		f.Add(yaml)
	}
	f.Fuzz(func(t *testing.T, yaml string) {
		if err := new(Manifest).Parse("f", yaml); err != nil && !strings.HasPrefix(err.Error(), "f:") {
			t.Errorf("the error has no place: %v", err)
		}
	})
}

// rows returns the lines of the manual's table for a type, and for each type that it contains.
func rows(path string, t reflect.Type, seen map[reflect.Type]bool) (table string) {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct || seen[t] {
		return ""
	}
	seen[t] = true
	cells, fields := map[string][]string{}, fieldsOf(t)
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		fate := strings.NewReplacer("quiet", honoured, "cluster", "warn").Replace(fields[key].fate)
		if cells[fate] = append(cells[fate], key); fields[key].fate == honoured {
			table += rows(key, fields[key].Type, seen)
		}
	}
	join := func(fate string) string { return strings.Join(cells[fate], ", ") }
	return fmt.Sprintf("| `%s` | %s | %s | %s |\n", path, join(honoured), join("warn"), join("refuse")) + table
}

// UPDATE=1 rewrites the table.
func TestManualListsEveryField(t *testing.T) {
	const path, header = "../../../docs/kubernetes.md",
		"| in | honoured | warned about | refused |\n|---|---|---|---|\n"
	manual, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	seen := map[reflect.Type]bool{reflect.TypeFor[Metadata](): true}
	table := header + rows("spec", reflect.TypeFor[PodSpec](), seen) + rows("Deployment, Job, ...",
		reflect.TypeFor[Controller](), seen) +
		rows("CronJob", reflect.TypeFor[CronJobSpec](), seen) + rows("PersistentVolume",
		reflect.TypeFor[PersistentVolumeSpec](), seen) +
		rows("Service", reflect.TypeFor[ServiceSpec](), seen)
	for _, kind := range kinds {
		if !regexp.MustCompile(`(?m)^\| [^|]*\b` + kind + `\b`).Match(manual) {
			t.Errorf("%s has no row for the kind %s", path, kind)
		}
	}
	if os.Getenv("UPDATE") != "" {
		manual = regexp.MustCompile(regexp.QuoteMeta(header)+`(\|.*\n)*`).ReplaceAllLiteral(manual, []byte(table))
		err = os.WriteFile(path, manual, 0o644)
	}
	if err != nil || !strings.Contains(string(manual), table) {
		t.Errorf("%s lacks (%v):\n%s", path, err, table)
	}
}
