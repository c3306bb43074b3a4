package integration

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

type moveKind string

const (
	moveDDL     moveKind = "ddl"
	moveQuery   moveKind = "query"
	movePrepare moveKind = "prepare"
	moveExecute moveKind = "execute"
	moveBatch   moveKind = "batch"
	moveRestart moveKind = "restart"
)

// move is one step of a sequence. In its texts, $ stands for the start of a keyspace's name.
type move struct {
	kind  moveKind
	text  string
	calls []plannedCall
}

// plannedCall is one use of a prepared statement.
type plannedCall struct {
	cqltest.Statement
	key int
	// salt makes its other values unlike those of any other call.
	salt int
}

type purpose int

const (
	reading purpose = iota
	writing
	comparing // a conditional write
	counting
)

type plannedStatement struct {
	cqltest.Statement
	purpose purpose
}

// plannedTable has the columns k, v and p whenever it exists.
type plannedTable struct {
	keyspace, name string
	exists         bool
	// creations counts how often it was made. Each time, v gets another type.
	creations int
	added     []string
	// statements outlive the columns, and the table, that they were prepared on.
	statements []plannedStatement
}

const (
	// sequenceKeys is how many keys plain writes have. Conditional writes, whose timestamps come
	// from another clock, have as many of their own.
	sequenceKeys = 4
	// movesPerChange is how many requests come between upheavals, each of which takes a hundred times longer.
	movesPerChange = 12
)

var (
	sequenceKeyspaces = []string{"$all", "$one"}
	sequenceTypes     = []string{"int", "text", "frozen<place>", "bigint", "list<frozen<place>>"}
)

// planner makes a sequence. It follows the schema, so that most moves are valid and some are not.
type planner struct {
	random   *rand.Rand
	moves    []move
	tables   []*plannedTable
	keyspace string
	// upheavals are dealt as from a deck, so that a short sequence has every kind.
	upheavals []func(*plannedTable)
}

// planSequence returns at least so many moves.
func planSequence(seed, stream uint64, length int) []move {
	p := &planner{random: rand.New(rand.NewPCG(seed, stream))}
	p.createSchema()
	for len(p.moves) < length {
		table := pickOne(p.random, p.tables)
		if !table.exists {
			p.createTable(table)
		}
		for range movesPerChange {
			p.request(table)
		}
		p.nextUpheaval()(table)
		if p.random.IntN(4) == 0 { // so that a statement may miss one change and meet the next
			p.nextUpheaval()(table)
		}
		p.revisit(table)
	}
	return p.moves
}

func pickOne[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func (p *planner) add(kind moveKind, format string, args ...any) {
	p.moves = append(p.moves, move{kind: kind, text: fmt.Sprintf(format, args...)})
}

func (p *planner) createSchema() {
	for i, replicas := range []int{3, 1} {
		keyspace := sequenceKeyspaces[i]
		p.add(moveDDL, "CREATE KEYSPACE %s WITH replication = {'class': 'NetworkTopologyStrategy', 'dc1': %d}",
			keyspace, replicas)
		p.add(moveDDL, "CREATE TYPE %s.place (street text)", keyspace)
		p.add(moveDDL, "CREATE TABLE %s.counts (k int PRIMARY KEY, n counter)", keyspace)
		// One name in both, so that a statement in the wrong keyspace finds a table.
		p.tables = append(p.tables, &plannedTable{keyspace: keyspace, name: "t", creations: i})
	}
	p.use()
}

func (p *planner) use() {
	p.keyspace = pickOne(p.random, sequenceKeyspaces)
	p.add(moveQuery, "USE %s", p.keyspace)
}

// spell leaves out the keyspace, often, where the connection's will do.
func (p *planner) spell(keyspace, name string) string {
	if keyspace == p.keyspace && p.random.IntN(3) > 0 {
		return name
	}
	return keyspace + "." + name
}

func (p *planner) nextUpheaval() func(*plannedTable) {
	if len(p.upheavals) == 0 {
		deck := []func(*plannedTable){
			p.addColumn, p.replaceColumn, p.alterType, p.alterType, p.recreateTable, p.comment, p.restart,
		}
		p.random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		p.upheavals = deck
	}
	next := p.upheavals[0]
	p.upheavals = p.upheavals[1:]
	return next
}

func (p *planner) createTable(t *plannedTable) {
	valueType := sequenceTypes[t.creations%len(sequenceTypes)]
	p.add(moveDDL, "CREATE TABLE %s (k int PRIMARY KEY, v %s, p frozen<place>, w text)",
		p.spell(t.keyspace, t.name), valueType)
	t.exists = true
	t.creations++
	t.added = []string{"w"}
}

func (p *planner) recreateTable(t *plannedTable) {
	p.add(moveDDL, "DROP TABLE %s", p.spell(t.keyspace, t.name))
	p.execute(pickOne(p.random, t.statements))
	p.createTable(t)
}

func (p *planner) addColumn(t *plannedTable) {
	name := fmt.Sprintf("%c%d", 'a'+p.random.IntN(26), len(p.moves)) // the letter gives its place in SELECT *
	p.add(moveDDL, "ALTER TABLE %s ADD %s %s", p.spell(t.keyspace, t.name), name, pickOne(p.random, sequenceTypes))
	t.added = append(t.added, name)
}

// replaceColumn ends with as many columns as before, so that counting them shows no change.
func (p *planner) replaceColumn(t *plannedTable) {
	i := p.random.IntN(len(t.added))
	p.add(moveDDL, "ALTER TABLE %s DROP %s", p.spell(t.keyspace, t.name), t.added[i])
	t.added = slices.Delete(t.added, i, i+1)
	p.execute(pickOne(p.random, t.statements))
	p.addColumn(t)
}

func (p *planner) alterType(t *plannedTable) {
	fieldType := pickOne(p.random, []string{"int", "text"})
	p.add(moveDDL, "ALTER TYPE %s ADD f%d %s", p.spell(t.keyspace, "place"), len(p.moves), fieldType)
}

func (p *planner) comment(t *plannedTable) {
	p.add(moveDDL, "ALTER TABLE %s WITH comment = 'move %d'", p.spell(t.keyspace, t.name), len(p.moves))
}

func (p *planner) restart(*plannedTable) { p.add(moveRestart, "") }

// revisit runs old statements straight after an upheaval, and then reads what they wrote.
func (p *planner) revisit(t *plannedTable) {
	if p.random.IntN(2) == 0 {
		p.use()
	}
	if p.random.IntN(3) == 0 {
		p.batch(t)
	}
	for _, i := range p.random.Perm(len(t.statements))[:min(len(t.statements), movesPerChange)] {
		p.execute(t.statements[i])
	}
	p.add(moveQuery, "SELECT * FROM %s", p.spell(t.keyspace, t.name))
}

func (p *planner) request(t *plannedTable) {
	switch p.random.IntN(10) {
	case 0:
		p.use()
	case 1:
		p.batch(t)
	case 2:
		s := p.statement(t, purpose(p.random.IntN(4)))
		p.moves = append(p.moves, move{kind: movePrepare, calls: []plannedCall{{Statement: s.Statement}}})
	default:
		p.execute(p.statement(t, pickOne(p.random, []purpose{reading, reading, writing, writing, comparing, counting})))
	}
	if len(t.statements) == 0 { // an upheaval needs one
		p.execute(p.statement(t, writing))
	}
}

// statementForms take a table and one of its added columns.
var statementForms = map[purpose][]string{
	reading: {
		"SELECT * FROM %[1]s WHERE k = ?",
		"SELECT * FROM %[1]s",
		"SELECT p, v, %[2]s FROM %[1]s WHERE k = ?",
	},
	writing: {
		"INSERT INTO %[1]s (k, v, p) VALUES (?, ?, ?)",
		"UPDATE %[1]s SET p = ? WHERE k = ?",
		"UPDATE %[1]s SET %[2]s = ? WHERE k = ?",
		"DELETE v FROM %[1]s WHERE k = ?",
	},
	comparing: {
		"INSERT INTO %[1]s (k, v, p) VALUES (?, ?, ?) IF NOT EXISTS",
		"UPDATE %[1]s SET p = ? WHERE k = ? IF v != null",
		"DELETE FROM %[1]s WHERE k = ? IF EXISTS",
	},
	counting: {
		"UPDATE %[1]s SET n = n + ? WHERE k = ?",
		"SELECT n FROM %[1]s WHERE k = ?",
	},
}

func (p *planner) statement(t *plannedTable, purpose purpose) plannedStatement {
	name := t.name
	if purpose == counting {
		name = "counts"
	}
	spelled := p.spell(t.keyspace, name)
	s := plannedStatement{purpose: purpose}
	s.Text = fmt.Sprintf(pickOne(p.random, statementForms[purpose]), spelled, pickOne(p.random, t.added))
	if spelled == name {
		s.Keyspace = t.keyspace
	}
	if !slices.Contains(t.statements, s) {
		t.statements = append(t.statements, s)
	}
	return s
}

func (p *planner) execute(s plannedStatement) {
	call := plannedCall{Statement: s.Statement, key: p.random.IntN(sequenceKeys), salt: len(p.moves)}
	readsConditionalKey := s.purpose == reading && p.random.IntN(2) == 0
	if s.purpose == comparing || readsConditionalKey {
		call.key += sequenceKeys
	}
	p.moves = append(p.moves, move{kind: moveExecute, calls: []plannedCall{call}})
}

// batch has a key for each statement, since they share a timestamp.
func (p *planner) batch(t *plannedTable) {
	keys := p.random.Perm(sequenceKeys)
	m := move{kind: moveBatch}
	m.text = fmt.Sprintf("UPDATE %s SET p = {street: 'move %d'} WHERE k = %d",
		p.spell(t.keyspace, t.name), len(p.moves), keys[0])
	for _, key := range keys[1:3] {
		s := p.statement(t, writing)
		m.calls = append(m.calls, plannedCall{Statement: s.Statement, key: key, salt: len(p.moves)})
	}
	p.moves = append(p.moves, m)
}
