// Suite runs the drivers' suite with either generation of gocql. It is a module of its own, so that it uses
// package inprocess as an application would.
//
//	suite [-inprocess] GENERATION HOST PORT CA_FILE VERSION COMPRESSION < steps
package main

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"

	"github.com/manx-proxy/manx/inprocess"
)

const superuser = "cassandra"

// target is where a driver connects, and how it speaks.
type target struct {
	host, caFile, compression string
	port, version             int
	// proxy, if set, is dialled in place of the host.
	proxy *inprocess.Proxy
}

func main() {
	isInProcess := flag.Bool("inprocess", false, "go through manx in this process")
	flag.Parse()
	to := target{host: flag.Arg(1), caFile: flag.Arg(3), compression: flag.Arg(5)}
	to.port, _ = strconv.Atoi(flag.Arg(2))
	to.version, _ = strconv.Atoi(flag.Arg(4))
	if err := run(flag.Arg(0), to, *isInProcess); err != nil {
		log.Fatal(err)
	}
}

func run(generation string, to target, isInProcess bool) error {
	if isInProcess {
		p, err := inprocess.Start(context.Background(), inprocess.Config{
			ContactPoints: []string{to.host},
			Port:          to.port,
			Username:      superuser,
			Password:      superuser,
			TLSCAFile:     to.caFile,
			TLSCertFile:   os.Getenv("IDENTITY_FILE"),
			TLSKeyFile:    os.Getenv("IDENTITY_FILE"),
		})
		if err != nil {
			return err
		}
		defer p.Close()
		to.host = "127.0.0.1"
		to.proxy = p
	}
	connect := map[string]func(target) (driver, error){"1": connectV1, "2": connectV2}[generation]
	d, err := connect(to)
	if err != nil {
		return err
	}
	defer d.close()
	steps := bufio.NewScanner(os.Stdin)
	for steps.Scan() {
		fields := strings.Split(steps.Text(), "\t")
		line, err := d.step(fields[0], fields[1], fields[2:])
		if err != nil {
			line = "error " + err.Error()
		}
		fmt.Println(strings.ReplaceAll(line, "\n", " "))
	}
	return steps.Err()
}
