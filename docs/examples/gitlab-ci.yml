# Expects an earlier job, `build`, that leaves the driver in install/, and an image that has vkreplay.
traces:
  stage: test
  needs: [build]
  parallel: 4 # vkreplay reads CI_NODE_INDEX and CI_NODE_TOTAL
  variables:
    VK_DRIVER_FILES: $CI_PROJECT_DIR/install/share/vulkan/icd.d/driver.json
  script:
    - vkreplay test traces/suite.toml --report "shards/$CI_NODE_INDEX"
  artifacts:
    when: always
    paths: [shards/]

trace-report:
  stage: test
  needs: [traces]
  when: always
  script:
    - vkreplay merge shards/* --report report --junit junit.xml
  artifacts:
    when: always
    expose_as: trace report
    paths: [report/index.html, report/]
    reports:
      junit: junit.xml
