// Package elfgen writes two tiny Linux programs, for x86-64 and arm64, with no
// assembler and no C. Each is one listing for a small register machine, which
// amd64.go and arm64.go translate instruction by instruction.
package elfgen

import "fmt"

// Arch is a CPU architecture, named as in GOARCH.
type Arch string

// These are the supported architectures.
const (
	AMD64 Arch = "amd64"
	ARM64 Arch = "arm64"
)

// An operand is a reg, an int, the address of a label or of a string, or a local.
type operand any

type (
	reg   int
	label string
	// local is the address of a byte of the stack frame.
	local int
)

// A system call or a call into libc sets result, and keeps r1 to r6.
const (
	result reg = iota
	r1
	r2
	r3
	r4
	r5
	r6
	// The rest are for the translation: a scratch register, the stack pointer, and a
	// system call's arguments.
	scratch
	stack
	arg0
)

type condition int

const (
	equal condition = iota
	unequal
	less  // signed
	above // unsigned
)

type operation int

const (
	add operation = iota
	multiply
	and
)

// call holds a system call's number on each architecture.
type call struct{ amd64, arm64 int }

// machine is the set of instructions that each architecture implements.
type machine interface {
	move(to, from reg)
	constant(to reg, value int)
	address(to reg, of label)
	frameAddress(to reg, offset int)
	apply(op operation, to reg, value int)
	addRegister(to, from reg)
	// load and store move 1, 4 or 8 bytes. A load fills the rest with zeros.
	load(to, base reg, offset, size int)
	store(from, base reg, offset, size int)
	branch(a reg, when condition, b reg, to label)
	jump(to label)
	// callLeaf calls code that calls nothing itself, and ends in returnFromLeaf.
	callLeaf(to label)
	returnFromLeaf()
	trap(number call)
	reserve(bytes int)
	// enter starts a C function, with its first four arguments in r1 to r4. leave returns result.
	enter(frame int)
	leave(frame int)
	// callImport calls the C function whose address the loader has put at a label.
	callImport(slot label)
}

// text is machine code whose references to labels are not resolved yet.
type text struct {
	code    []byte
	labels  map[label]int
	patches []patch
}

type patch struct {
	at     int
	target label
	fill   func(code []byte, distance int)
}

func (t *text) emit(bytes ...byte) { t.code = append(t.code, bytes...) }

// refer records that fill completes the next bytes, once their distance to a label is known.
func (t *text) refer(target label, fill func(code []byte, distance int)) {
	t.patches = append(t.patches, patch{len(t.code), target, fill})
}

// program is a listing being written.
type program struct {
	machine
	*text
	strings []string
}

func newProgram(arch Arch) (*program, error) {
	t := &text{labels: map[label]int{}}
	switch arch {
	case AMD64:
		return &program{machine: amd64{t}, text: t}, nil
	case ARM64:
		return &program{machine: arm64{t}, text: t}, nil
	}
	return nil, fmt.Errorf("apps run on amd64 and arm64, and this is %s", arch)
}

func (p *program) at(l label) { p.labels[l] = len(p.code) }

func (p *program) set(to reg, from operand) {
	switch from := from.(type) {
	case reg:
		p.move(to, from)
	case int:
		p.constant(to, from)
	case local:
		p.frameAddress(to, int(from))
	case label:
		p.address(to, from)
	case string:
		p.strings = append(p.strings, from)
		p.address(to, label(`"`+from))
	default:
		panic(fmt.Sprintf("%T is no operand", from))
	}
}

func (p *program) jumpIf(a reg, when condition, b operand, to label) {
	other, isReg := b.(reg)
	if !isReg {
		other = scratch
		p.set(other, b)
	}
	p.branch(a, when, other, to)
}

func (p *program) syscall(number call, args ...operand) {
	for i, arg := range args {
		p.set(arg0+reg(i), arg)
	}
	p.trap(number)
}

// link returns the code, and then its strings with a NUL after each.
func (p *program) link() (code, data []byte) {
	for _, s := range p.strings {
		if _, placed := p.labels[label(`"`+s)]; !placed {
			p.labels[label(`"`+s)] = len(p.code) + len(data)
			data = append(append(data, s...), 0)
		}
	}
	for _, patch := range p.patches {
		target, known := p.labels[patch.target]
		if !known {
			panic("no label " + patch.target)
		}
		patch.fill(p.code[patch.at:], target-patch.at)
	}
	return p.code, data
}
