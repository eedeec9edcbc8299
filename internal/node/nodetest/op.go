package nodetest

// OpKind is a kind of call that a hook sees.
type OpKind int

// The kinds of call. Get counts as OpRead.
const (
	OpProbe OpKind = iota
	OpMake
	OpList
	OpRead
	OpCreate
	OpWrite
	OpSync
	OpPut
	OpRemove
	OpCheckWrite
)

// Mutates reports whether the call changes what the node holds, or what it
// would hold after a power cut.
func (k OpKind) Mutates() bool { return k == OpMake || OpCreate <= k && k <= OpRemove }

func (k OpKind) String() string {
	return [...]string{"probe", "make", "list", "read", "create", "write", "sync", "put", "remove", "check"}[k]
}

// Op is a call that is about to run. Name is empty if it concerns no one file.
// For a listing of less than everything, it is where that starts, or else "few".
type Op struct {
	Kind OpKind
	Name string
}
