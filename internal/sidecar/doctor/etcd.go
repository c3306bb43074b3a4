package doctor

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/manx-proxy/manx/backends/etcd"
	"github.com/manx-proxy/manx/internal/sidecar"
	"github.com/manx-proxy/manx/internal/sidecar/config"
)

// examineEtcd runs every check, unless a fault in the files or in connecting makes the rest pointless.
func examineEtcd(ctx context.Context, s *config.Settings) []finding {
	access, err := sidecar.EtcdConfig(&s.Etcd, slog.New(slog.DiscardHandler))
	if err != nil {
		return []finding{failed("files", err.Error())}
	}
	access.ConnectTimeout = s.ConnectTimeout
	survey := etcd.TakeSurvey(ctx, access)
	findings := checkEndpoints(survey)
	if survey.Err != nil {
		if slices.ContainsFunc(survey.Endpoints, func(e etcd.SurveyedEndpoint) bool { return e.Err == nil }) {
			findings = append(findings, failed("etcd", "cannot list the members: "+withFix(survey.Err)))
		}
		return findings
	}
	findings = append(findings, passed("etcd", fmt.Sprintf("cluster %x", survey.ClusterID)))
	var reached []etcd.SurveyedMember
	for _, m := range survey.Members {
		findings = append(findings, checkMember(m))
		if m.URL != "" {
			reached = append(reached, m)
		}
	}
	return slices.Concat(
		findings,
		checkEtcdLogin(&s.Etcd, survey, reached),
		checkEtcdClients(s, reached),
		checkStatusCall(reached),
		checkEtcdVersions(reached),
		checkAlarms(reached),
		[]finding{checkLeader(survey)},
		checkReads(reached),
	)
}

func checkEndpoints(survey etcd.Survey) (findings []finding) {
	for _, e := range survey.Endpoints {
		f := passed("endpoint", e.URL+" answers, without TLS")
		switch {
		case e.Err != nil:
			f = failed("endpoint", e.URL+": "+withFix(e.Err))
		case survey.Err == nil && e.ClusterID != survey.ClusterID:
			const format = "%s belongs to cluster %x, and an earlier endpoint to %x; " +
				"name the members of one cluster in --etcd-endpoints"
			f = failed("endpoint", fmt.Sprintf(format, e.URL, e.ClusterID, survey.ClusterID))
		case strings.HasPrefix(e.URL, "https:"):
			f = passed("endpoint", e.URL+" answers, and its certificate and name are checked")
		}
		findings = append(findings, f)
	}
	return findings
}

func checkMember(m etcd.SurveyedMember) finding {
	way := fmt.Sprintf("%s answers at %s in %.1f ms", m.Name, m.URL, 1000*m.RoundTrip.Seconds())
	switch {
	case m.URL == "":
		return failed("member", fmt.Sprintf("%s does not answer (%s); %s. If it has another address, "+
			"add that to --etcd-endpoints", m.Name, causeOf(m.AdvertisedErr), fixFor(m.AdvertisedErr)))
	case m.AdvertisedErr != nil:
		return warned("member", fmt.Sprintf("%s, but not where it advertises (%s); "+
			"keep that endpoint, or correct the member's --advertise-client-urls", way, causeOf(m.AdvertisedErr)))
	default:
		return passed("member", way)
	}
}

// checkEtcdLogin says what has worked. A login that fails shows in the call that needed it.
func checkEtcdLogin(s *config.Etcd, survey etcd.Survey, reached []etcd.SurveyedMember) []finding {
	hasRead := slices.ContainsFunc(reached, func(m etcd.SurveyedMember) bool { return m.ReadErr == nil })
	switch {
	case survey.IsLoggedIn:
		return []finding{passed("login", "etcd accepts the name and password")}
	case !hasRead:
		return nil
	case s.Username != "":
		return []finding{warned("login", "etcd has logins turned off, so it serves anybody; "+
			"run etcdctl auth enable, or drop --etcd-username")}
	default:
		return []finding{passed("login", "etcd asks for no password")}
	}
}

func checkStatusCall(reached []etcd.SurveyedMember) []finding {
	var denying []string
	for _, m := range reached {
		if m.Version == "" {
			denying = append(denying, m.Name)
		}
	}
	switch {
	case reached == nil:
		return nil
	case denying == nil:
		return []finding{passed("status", "the sidecar may call Status, which tells who leads")}
	}
	return []finding{warned("status", "the login may not call Status on "+strings.Join(denying, ", ")+
		", which etcd 3.4.42 to 3.4.45, 3.5.28 to 3.5.31 and 3.6.0 to 3.6.11 keep for the root role. "+
		"The sidecar works, and finds the leader by its metrics, but the version and alarms go unchecked; "+
		"upgrade etcd past those releases, or grant the login the root role")}
}

func checkEtcdVersions(reached []etcd.SurveyedMember) (findings []finding) {
	names := map[string][]string{}
	var versions []string
	for _, m := range reached {
		if m.Version != "" && names[m.Version] == nil {
			versions = append(versions, m.Version)
		}
		names[m.Version] = append(names[m.Version], m.Name)
	}
	for _, version := range versions {
		text := "etcd " + version + " on " + strings.Join(names[version], ", ")
		f := passed("version", text)
		if !isAtLeast(version, 3, 4) {
			f = failed("version", text+" is not supported; upgrade to 3.4 or later")
		}
		findings = append(findings, f)
	}
	return findings
}

func checkAlarms(reached []etcd.SurveyedMember) (findings []finding) {
	var alarms []string
	isKnown := false
	for _, m := range reached {
		alarms = append(alarms, m.Alarms...)
		isKnown = isKnown || m.Version != ""
	}
	slices.Sort(alarms)
	for _, alarm := range slices.Compact(alarms) {
		remedy := "restore or replace the member that etcdctl alarm list names"
		if alarm == "NOSPACE" {
			remedy = "compact and defragment, or raise --quota-backend-bytes"
		}
		const format = "etcd has raised %s, and refuses writes; %s, and then run etcdctl alarm disarm"
		findings = append(findings, failed("alarms", fmt.Sprintf(format, alarm, remedy)))
	}
	if isKnown && findings == nil {
		return []finding{passed("alarms", "none")}
	}
	return findings
}

func checkLeader(survey etcd.Survey) finding {
	switch {
	case survey.Leader != "":
		return passed("leader", survey.Leader+" leads")
	case survey.IsLeaderHidden:
		return passed("leader", "there is one, but only Status would tell which")
	default:
		return failed("leader", "no member leads; "+restoreMajority)
	}
}

func checkReads(reached []etcd.SurveyedMember) (findings []finding) {
	for _, m := range reached {
		if m.ReadErr != nil {
			text := "a linearizable read through " + m.Name + " fails: " + withFix(m.ReadErr)
			findings = append(findings, failed("read", text))
		}
	}
	if findings == nil && reached != nil {
		return []finding{passed("read", "each member that answers gets a linearizable read confirmed by the leader")}
	}
	return findings
}
