// Command cronjob says when a Kubernetes CronJob would run, by the parser that Kubernetes uses.
//
// It reads a JSON array of questions, and writes an array with the times for each, in Unix seconds. The answer is null
// for a schedule that the parser refuses, and empty for one that never runs.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"
	"time"
	_ "time/tzdata" // The machine may have no time zone files.

	"github.com/robfig/cron/v3"
)

type question struct {
	Schedule string `json:"schedule"`
	Zone     string `json:"zone"`
	After    int64  `json:"after"`
	Count    int    `json:"count"`
}

func answer(q question) []int64 {
	// This is how the CronJob controller passes on spec.timeZone.
	schedule, err := cron.ParseStandard(fmt.Sprintf("TZ=%s %s", q.Zone, q.Schedule))
	if err != nil {
		return nil
	}
	times := []int64{}
	for at := schedule.Next(time.Unix(q.After, 0)); !at.IsZero() && len(times) < q.Count; at = schedule.Next(at) {
		times = append(times, at.Unix())
	}
	return times
}

func main() {
	var questions []question
	if err := json.NewDecoder(os.Stdin).Decode(&questions); err != nil {
		log.Fatal(err)
	}
	answers := make([][]int64, len(questions))
	for i, q := range questions {
		answers[i] = answer(q)
	}
	if err := json.NewEncoder(os.Stdout).Encode(answers); err != nil {
		log.Fatal(err)
	}
}
