package lrcfs_test

import (
	"bytes"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
)

const modulePath = "github.com/lrcfs/lrcfs"

// loadAPI reads the package as the compiler shows it to other packages.
func loadAPI(t *testing.T) *types.Package {
	list := exec.CommandContext(t.Context(), "go", "list", "-export", "-f", "{{.Export}}", modulePath)
	list.Dir, list.Stderr = packageDir, os.Stderr
	file, err := list.Output()
	check(t, err)
	lookup := func(string) (io.ReadCloser, error) { return os.Open(string(bytes.TrimSpace(file))) }
	pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", lookup).Import(modulePath)
	check(t, err)
	return pkg
}

// shown returns the types that a user of an object meets: its own, and those of
// its exported or embedded fields and its exported methods.
func shown(object types.Object) []types.Type {
	list := []types.Type{types.Unalias(object.Type())}
	if s, ok := object.Type().Underlying().(*types.Struct); ok {
		for field := range s.Fields() {
			if field.Exported() || field.Embedded() {
				list = append(list, field.Type())
			}
		}
	} else {
		list = append(list, object.Type().Underlying())
	}
	for method := range types.NewMethodSet(types.NewPointer(object.Type())).Methods() {
		if method.Obj().Exported() {
			list = append(list, method.Type())
		}
	}
	return list
}

func TestNoInternalTypeShows(t *testing.T) {
	pkg := loadAPI(t)
	var exported []string
	for _, name := range pkg.Scope().Names() {
		if !token.IsExported(name) {
			continue
		}
		exported = append(exported, name)
		for _, typ := range shown(pkg.Scope().Lookup(name)) {
			// The other public packages have internal types in their signatures.
			if spelled := types.TypeString(typ, nil); strings.Contains(spelled, modulePath+"/") {
				t.Errorf("%s shows %s", name, spelled)
			}
		}
	}
	const frozen = "ErrLocked ErrPassphrase FileInfo MountOptions NodeStatus Open Options RepairResult ScrubResult Status Volume"
	if got := strings.Join(exported, " "); got != frozen {
		t.Errorf("the package exports %s, and promises %s; a new name can never be taken back", got, frozen)
	}
}
